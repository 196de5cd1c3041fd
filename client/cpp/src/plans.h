// The plans that wait to be played, and the ticks that need one next.
#pragma once

#include <memory>

#include "clock.h"
#include "habits.h"
#include "pace.h"

namespace aoisched {

// The scheduler closes all that lies further before the end of a plan.
constexpr int64_t kOpenEpochs = 1'024;

using Grants = std::vector<Assignment>;

struct Ticks {
  int64_t first = 0;
  int64_t count = 0;
};

struct Plan {
  Grants grants;
  // The users that the scheduler knew when it made the plan.
  std::shared_ptr<const Ids> user_ids;
};

struct Played {
  Grants grants;
  // Null unless it was planned.
  std::shared_ptr<const Ids> user_ids = {};
  Grants handed_out = {};
};

class Plans {
 public:
  Plans(const Clock& clock, Pace& pace) : clock_(clock), pace_(pace) {}

  bool Has(int64_t tick) const { return fetched.count(tick) || played.count(tick); }
  // As declared, or as the radio's habits show.
  bool IsIdle(int64_t tick) const {
    return habits.calendar.IsIdle(tick) || clock_.calendar.IsIdle(tick);
  }

  // The grants of its plan, if it has been played by one.
  const Grants& Planned(int64_t tick) const;

  void MoveTo(int64_t tick);
  // After a change of the ticks that are idle.
  void Reconsider() { covered_ = now.value_or(0); }
  // The ticks to plan now.
  Ticks Wanted(bool one_frame);
  void Receive(int64_t first, std::vector<std::optional<Plan>> plans);
  void ForgetBefore(int64_t tick);

  Habits habits;
  // Empty for a tick that was idle when it was planned.
  std::map<int64_t, std::optional<Plan>> fetched;
  // The radio has asked for these, and they keep their answers.
  std::map<int64_t, Played> played;
  // The tick that the radio has come to, or is about to.
  std::optional<int64_t> now;
  // The latest tick that had no plan.
  std::optional<int64_t> missed;

 private:
  bool IsOnFallback() const { return now && missed == now && played.count(*now); }
  int64_t NextUsable(int64_t tick) const;

  const Clock& clock_;
  Pace& pace_;
  // No tick from `now` up to this one needs a plan.
  int64_t covered_ = 0;
};

}  // namespace aoisched
