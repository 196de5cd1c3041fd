#include "plans.h"

namespace aoisched {

const Grants& Plans::Planned(int64_t tick) const {
  static const Grants kNone;
  const auto found = played.find(tick);
  return found != played.end() && found->second.user_ids ? found->second.grants : kNone;
}

void Plans::MoveTo(int64_t tick) {
  if (!now || tick < *now) covered_ = tick;
  now = tick;
}

Ticks Plans::Wanted(bool one_frame) {
  if (!now) return {};
  const int lead = std::max<int>(pace_.lead(), !one_frame && IsOnFallback());
  const int64_t horizon = NextUsable(*now) + lead, frame = pace_.frame();
  int64_t first = NextUsable(std::max({covered_, *now, clock_.Oldest()}));
  while (first <= horizon && (Has(first) || IsIdle(first))) first = NextUsable(first + 1);
  covered_ = first;
  if (first > horizon) return {};
  const int64_t frames = one_frame ? 1 : (horizon - first) / frame + 1;
  // A plan must not close an epoch whose report may still come.
  const int64_t stop = clock_.calendar.NextUsable(clock_.Oldest()) + kOpenEpochs;
  return {first, std::clamp<int64_t>(std::min(frames * frame, stop - first), 0, kMostFrame)};
}

void Plans::Receive(int64_t first, std::vector<std::optional<Plan>> plans) {
  const int64_t oldest = clock_.Oldest();
  pace_.Receive(first < oldest || played.count(first) || (!pace_.lead() && IsOnFallback()),
                now.value_or(0) - first);
  for (auto& plan : plans) {
    // The scheduler keeps its first answer, also an idle one.
    if (first >= oldest) fetched.emplace(first, std::move(plan));
    ++first;
  }
}

void Plans::ForgetBefore(int64_t tick) {
  fetched.erase(fetched.begin(), fetched.lower_bound(tick));
  played.erase(played.begin(), played.lower_bound(tick));
}

int64_t Plans::NextUsable(int64_t tick) const {
  const Calendar& declared = clock_.calendar;
  return declared.NextUsable(habits.calendar.NextUsable(declared.NextUsable(tick)));
}

}  // namespace aoisched
