// The radio's side of a driver: plans that wait to be played, and facts that wait to be sent.
// Nothing here touches the network. It counts in ticks; the errands turn those into epochs.
//
// A call is refused before it has changed anything, or else the driver goes on correctly. There is
// one way onto the fallback, and it leads through `troubles`, which says why.
#pragma once

#include <mutex>

#include "aoisched/driver.h"
#include "budgets.h"
#include "outbox.h"
#include "plans.h"
#include "troubles.h"

namespace aoisched {

class Desk {
 public:
  // Says what holds up a plan that is due.
  using Delay = std::function<std::string()>;

  Desk(AccessPoint access_point, const Options& options);

  void Configure(AccessPoint access_point);
  void Update(const AccessPoint& access_point);
  void SetUnavailable(Absent absent);
  void SetAbsences(std::vector<Absence> absences);
  // The radio will wait for this slot. False if it is too wild to be planned.
  bool Expect(int64_t slot);
  Grants Assignments(int64_t slot, const Delay& delay);
  void Report(int64_t slot, std::vector<Outcome> outcomes, std::vector<Measurement> measurements);
  void ReleaseHeld();
  // In lock-step only the radio's asking starts a plan, so that no race decides its ticks.
  Ticks Wanted();

  // It guards all of the desk, and is never held across a call.
  std::mutex mutex;
  const bool lock_step;
  Pace pace;
  Clock clock;
  Plans plans{clock, pace};
  Outbox outbox;
  Troubles troubles;
  Absent unavailable;
  bool is_flushing = false;

 private:
  int64_t PlayedTick(int64_t slot);
  void MoveTo(int64_t tick);
  Played Play(int64_t tick, const Absent& absent, const Delay& delay);
  // Gives the planned grants of users who have left to others, newcomers first.
  void Reassign(Played* played, int64_t tick, const Absent& absent);
  // Unless they `count`, the grants will hardly be used, and no budget is spent on them.
  Grants Improvise(const Fallback& rule, int64_t tick, Absent absent, bool count);
  void NoteHabits(int64_t tick, bool has_outcomes);
  void Enter(TickReport report);
  void FindAvailable();

  const Fallback fallback_, spares_ = RoundRobin();
  Budgets budgets_;
  AccessPoint available_;
  Ids user_ids_, channel_ids_, last_silent_;
  bool is_asking_ = false;
  // The answer for the latest leap.
  std::optional<std::pair<int64_t, Grants>> stray_;
};

}  // namespace aoisched
