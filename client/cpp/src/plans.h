// The plans that wait to be played, and the ticks that need one next.
#pragma once

#include <memory>

#include "counter.h"
#include "idle_slots.h"
#include "pace.h"

namespace aoisched {

// The scheduler closes all that lies further before the end of a plan.
constexpr int64_t kOpenEpochs = 1'024;

struct Ticks {
  int64_t first = 0;
  int64_t count = 0;
};

struct Played {
  Grants grants;
  // The users that the scheduler knew when it planned the grants. Null if it did not plan them.
  std::shared_ptr<const Ids> user_ids = {};
  Grants handed_out = {};
};

class Plans {
 public:
  Plans(const SlotCounter& counter, LeadController& pace) : counter_(counter), pace_(pace) {}

  bool Has(int64_t tick) const { return fetched.count(tick) || played.count(tick); }
  // As declared, or as inferred from the reports.
  bool IsIdle(int64_t tick) const {
    return detector.calendar.IsIdle(tick) || counter_.calendar.IsIdle(tick);
  }

  Absent AbsentAt(int64_t tick) const {
    return IsIdle(tick) ? Absent{{}, {}, true} : counter_.calendar.AbsentAt(tick);
  }

  // The grants of its plan, if it has been played by one.
  const Grants& Planned(int64_t tick) const {
    static const Grants kNone;
    const auto found = played.find(tick);
    return found != played.end() && found->second.user_ids ? found->second.grants : kNone;
  }

  void MoveTo(int64_t tick) {
    if (!now || tick < *now) covered_ = tick;
    now = tick;
  }

  void Miss(int64_t tick) {
    missed_ = tick;
    pace_.Miss();
  }

  // After a change of the ticks that are idle.
  void Reconsider() { covered_ = now.value_or(0); }
  // The ticks to plan now.
  Ticks Wanted(bool one_frame) {
    if (!now) return {};
    // With no lead, a radio that asks as soon as it has reported would never find a plan.
    const int lead = std::max<int>(pace_.lead(), !one_frame && IsOnFallback());
    const int64_t horizon = NextUsable(*now) + lead, frame = pace_.frame();
    int64_t first = NextUsable(std::max({covered_, *now, counter_.Oldest()}));
    while (first <= horizon && (Has(first) || IsIdle(first))) first = NextUsable(first + 1);
    covered_ = first;
    if (first > horizon) return {};
    const int64_t frames = one_frame ? 1 : (horizon - first) / frame + 1;
    // A plan must not close an epoch whose report may still come.
    const int64_t stop = counter_.calendar.NextUsable(counter_.Oldest()) + kOpenEpochs;
    return {first, std::clamp<int64_t>(std::min(frames * frame, stop - first), 0, kMostFrame)};
  }

  void Receive(int64_t first, std::vector<std::optional<Played>> plans) {
    const int64_t oldest = counter_.Oldest();
    pace_.Receive(first < oldest || played.count(first) || (!pace_.lead() && IsOnFallback()),
                  now.value_or(0) - first);
    for (auto& plan : plans) {
      // The scheduler keeps its first answer, also an idle one.
      if (first >= oldest) fetched.emplace(first, std::move(plan));
      ++first;
    }
  }

  void ForgetBefore(int64_t tick) {
    fetched.erase(fetched.begin(), fetched.lower_bound(tick));
    played.erase(played.begin(), played.lower_bound(tick));
  }

  IdleSlotDetector detector;
  // Empty for a tick that was idle when it was planned.
  std::map<int64_t, std::optional<Played>> fetched;
  // The radio has asked for these, and they keep their answers.
  std::map<int64_t, Played> played;
  // The tick that the radio has come to, or is about to.
  std::optional<int64_t> now;

 private:
  bool IsOnFallback() const { return now && missed_ == now && played.count(*now); }
  int64_t NextUsable(int64_t tick) const {
    const Calendar& declared = counter_.calendar;
    return declared.NextUsable(detector.calendar.NextUsable(declared.NextUsable(tick)));
  }

  const SlotCounter& counter_;
  LeadController& pace_;
  // No tick from `now` up to this one needs a plan.
  int64_t covered_ = 0;
  // The latest tick that had no plan.
  std::optional<int64_t> missed_;
};

}  // namespace aoisched
