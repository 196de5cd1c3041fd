// The radio's side of a session: it hands out grants, and queues reports and updates.
// A call is refused before it has changed anything, or else the driver goes on correctly.
#pragma once

#include "aoisched/driver.h"
#include "budgets.h"
#include "outbox.h"
#include "plans.h"

namespace aoisched {

template <class Predicate>
Grants Those(const Grants& grants, Predicate predicate) {
  Grants kept;
  kept.reserve(grants.size());
  std::copy_if(grants.begin(), grants.end(), std::back_inserter(kept), predicate);
  return kept;
}

class RadioSide {
 public:
  RadioSide(const AccessPoint& access_point, const Options& options)
      : lock_step(options.lock_step),
        pace(options.frame, options.lead),
        counter(options.modulus),
        outbox(Message(access_point)),
        fallback_(options.fallback ? options.fallback : RoundRobin()) {
    Configure(outbox.access_point);
    SetAbsences(options.absences);
  }

  void Update(const AccessPoint& access_point) {
    if (auto changed = outbox.ChangeTo(Message(access_point))) Configure(std::move(*changed));
  }

  // The server has refused the update at the front of the outbox. Later ones still hold.
  void UndoUpdate(const v1::AccessPoint& before, const std::string& refusal) {
    outbox.DropFirst();
    Configure(outbox.AfterUpdates(before));
    diagnostics.Record("an update was refused, and is undone: " + refusal, true);
  }

  void SetUnavailable(const std::vector<std::string>& users,
                      const std::vector<std::string>& channels) {
    Absent absent{Ids(users.begin(), users.end()), Ids(channels.begin(), channels.end())};
    if (absent.users == unavailable.users && absent.channels == unavailable.channels) return;
    unavailable = std::move(absent);
    FindAvailable();
  }

  void SetAbsences(std::vector<Absence> absences) {
    Calendar calendar(std::move(absences), counter.modulus);
    if (calendar == counter.calendar) return;
    counter.calendar = std::move(calendar);
    plans.detector = {};
    plans.Reconsider();
    const auto check = [&](const std::vector<std::string>& ids, const Members& members) {
      for (const std::string& id : ids) {
        if (members.present.count(id)) continue;
        diagnostics.notice = "an absence names " + Quoted(id) + ", which the access point lacks";
      }
    };
    for (const Absence& each : counter.calendar.absences()) {
      if (const auto odd = Doubt(each); !odd.empty()) diagnostics.notice = "an absence " + odd;
      check(each.user_ids, outbox.users);
      check(each.channel_ids, outbox.channels);
    }
  }

  // The radio will wait for this slot. False if it is too far ahead to be planned.
  bool Expect(int64_t slot) {
    const int64_t tick = PlayedTick(slot);
    const bool is_believed = counter.Wait(tick);
    is_believed ? MoveTo(tick) : diagnostics.Record(FarAhead(slot, "it gets no plan"));
    return is_believed;
  }

  Grants Assignments(int64_t slot) {
    const int64_t tick = PlayedTick(slot);
    const Absent absent = counter.calendar.AbsentAt(tick);
    const bool is_believed = counter.Look(tick);
    if (is_believed) MoveTo(tick);
    if (absent.everyone) return {};
    if (is_believed && !plans.played.count(tick)) {
      plans.played.emplace(tick, Play(tick, absent));
      Settle(counter.Oldest() - 1);  // For a radio that sends no reports.
    } else if (!is_believed && (!leap_ || leap_->first != tick)) {
      leap_.emplace(tick, Played{Improvise(fallback_, tick, absent, false)});
      diagnostics.FallBack(FarAhead(slot, "it is on the fallback"));
    }
    Played& played = is_believed ? plans.played.at(tick) : leap_->second;
    if (played.user_ids) Reassign(&played, tick, absent);
    return played.handed_out = Allowed(played.grants, tick, absent);
  }

  void Report(int64_t slot, std::vector<Outcome> outcomes, std::vector<Measurement> measurements) {
    const int64_t tick = PlayedTick(slot), now = counter.reported.value_or(0);
    TickReport report{tick, std::move(outcomes), std::move(measurements)};
    const std::string fault = outbox.Check(&report, plans.Planned(tick), now);
    if (const auto glitch = std::exchange(counter.held, std::nullopt)) {
      diagnostics.Record(Named(slot) + " followed " + Named(counter.Slot(*glitch)) +
                         ", whose report is dropped as a glitch");
      outbox.held.reset();
      ++outbox.dropped;
    }
    if (counter.IsLeap(tick)) {
      outbox.held = std::move(report);
      counter.held = tick;
    } else {
      NoteUse(tick, !report.outcomes.empty());
      counter.Report(tick);
      Enter(std::move(report));
    }
    if (fault.empty()) return;
    diagnostics.Record(Named(slot) + ": " + fault);
    if (lock_step) throw Error(diagnostics.notice);
  }

  void Close() {
    is_closing = true;
    ReleaseHeld();
  }

  // In lock-step only the radio's asking starts a plan, so that no race decides its ticks.
  Ticks Wanted() {
    return is_closing || (lock_step && !is_asking_) ? Ticks{} : plans.Wanted(lock_step);
  }

  const bool lock_step;
  LeadController pace;
  SlotCounter counter;
  Plans plans{counter, pace};
  Outbox outbox;
  Diagnostics diagnostics;
  Absent unavailable;
  bool is_closing = false;

 private:
  static constexpr int64_t kLateReportEpochs = 64;

  static std::string Named(int64_t slot) { return "slot " + std::to_string(slot); }

  static std::string FarAhead(int64_t slot, const std::string& consequence) {
    return Named(slot) + " is far ahead of the slots before it, so " + consequence +
           "; plans resume once the radio goes on from there, or comes back";
  }

  std::string WasIdle(int64_t tick) const {
    return Named(counter.Slot(tick)) + " was taken to be idle when it was planned";
  }

  void Configure(v1::AccessPoint access_point) {
    // A plan may be under way, and the scheduler takes reports of it for a while after.
    const int64_t last = std::max({plans.fetched.empty() ? 0 : plans.fetched.rbegin()->first,
                                   counter.held.value_or(0), plans.now.value_or(0)});
    whole_ = Read(access_point);
    budgets_.Configure(whole_.users);
    outbox.Configure(std::move(access_point), counter.reported.value_or(0),
                     last + pace.lead() + kMostFrame + kLateReportEpochs);
    FindAvailable();
  }

  void FindAvailable() {
    available_ = Without(whole_, unavailable);
    user_ids_ = IdsOf(available_.users);
    channel_ids_ = IdsOf(available_.channels);
  }

  int64_t PlayedTick(int64_t slot) {
    const int64_t tick = counter.Tick(slot);
    if (counter.ConfirmsHeld(tick)) ReleaseHeld();
    return tick;
  }

  void MoveTo(int64_t tick) {
    is_asking_ = true;
    if (!plans.played.count(tick)) plans.MoveTo(tick);
  }

  Played Play(int64_t tick, const Absent& absent) {
    const auto fetched = plans.fetched.find(tick);
    if (fetched != plans.fetched.end() && fetched->second) {
      diagnostics.FollowPlan();
      return std::move(*fetched->second);
    }
    // The slot was inferred to be idle. If that no longer holds, these grants will show it.
    if (plans.IsIdle(tick)) return {Improvise(spares_, tick, absent, false)};
    Grants grants = Improvise(fallback_, tick, absent, true);
    if (fetched != plans.fetched.end()) {
      diagnostics.FallBack(WasIdle(tick));
    } else {
      diagnostics.FallBack(diagnostics.Lateness(outbox.size(), pace.lead()));
      plans.Miss(tick);
    }
    return {std::move(grants)};
  }

  // Gives the planned grants of users who have left to others, newcomers first.
  void Reassign(Played* played, int64_t tick, const Absent& absent) {
    Grants& grants = played->grants;
    Ids vacant;
    for (const Assignment& each : grants) {
      if (!outbox.users.present.count(each.user_id)) vacant.insert(each.channel_id);
    }
    if (vacant.empty()) return;
    grants = Those(grants, [&](const auto& each) { return !vacant.count(each.channel_id); });
    for (const Ids& passed_over : {*played->user_ids, Ids()}) {
      Absent barred = absent;
      barred.users.insert(passed_over.begin(), passed_over.end());
      for (const Assignment& each : grants) {
        barred.users.insert(each.user_id);
        vacant.erase(each.channel_id);
      }
      if (vacant.empty()) return;
      for (const std::string& id : channel_ids_) {
        if (!vacant.count(id)) barred.channels.insert(id);
      }
      for (Assignment& each : Improvise(spares_, tick, barred, true)) grants.push_back(each);
    }
  }

  // Unless they `count`, the grants will hardly be used, and no budget is spent on them.
  Grants Improvise(const Fallback& rule, int64_t tick, Absent absent, bool count) {
    absent.users.merge(budgets_.Spent(count ? std::optional(tick) : std::nullopt));
    if (!absent) return rule(available_, counter.Slot(tick));
    return Those(rule(Without(available_, absent), counter.Slot(tick)),
                 [&](const Assignment& each) { return !absent.Bars(each); });
  }

  // Those that the configuration allows now. It may have changed since the plan was made.
  Grants Allowed(const Grants& planned, int64_t tick, const Absent& absent) {
    Spectrum spectrum;
    Grants grants = Those(planned, [&](const Assignment& each) {
      return user_ids_.count(each.user_id) && channel_ids_.count(each.channel_id) &&
             !absent.Bars(each) && spectrum.Take(outbox.blocks, each.channel_id);
    });
    if (const int limit = whole_.max_transmissions; limit > 0 && size_t(limit) < grants.size()) {
      std::stable_sort(grants.begin(), grants.end(),
                       [](const auto& a, const auto& b) { return a.index > b.index; });
      grants.resize(limit);
    }
    return Those(grants, [&](const auto& each) { return budgets_.Grant(each.user_id, tick); });
  }

  // Tells the detector of idle slots about this tick, and those skipped on the way to it.
  void NoteUse(int64_t tick, bool has_outcomes) {
    IdleSlotDetector& detector = plans.detector;
    const auto note = [&](int64_t when, bool used) {
      const std::string before = detector.summary;
      if (!detector.Note(when, used)) return;
      plans.Reconsider();
      if (detector.summary.size() && detector.summary != before)
        diagnostics.notice = detector.summary;
    };
    const auto found = plans.played.find(tick);
    const Played* played = found == plans.played.end() ? nullptr : &found->second;
    if (has_outcomes && played && !played->user_ids && detector.calendar.IsIdle(tick)) {
      diagnostics.FallBack(WasIdle(tick));
    }
    int64_t skipped = counter.trusted ? std::max(counter.Oldest(), tick - detector.kWindow) : tick;
    for (; (skipped = counter.calendar.NextUsable(skipped)) < tick; ++skipped) {
      if (plans.Has(skipped) || detector.calendar.IsIdle(skipped)) note(skipped, false);
    }
    if (has_outcomes) {
      note(tick, true);
    } else if (played && !played->handed_out.empty()) {
      Ids users;
      for (const Assignment& each : played->handed_out) users.insert(each.user_id);
      // If the same users leave their grants unused again, it is they and not the slot.
      if (users != last_silent_) note(tick, false);
      last_silent_ = std::move(users);
    }
  }

  void ReleaseHeld() {
    if (outbox.held) Enter(*std::exchange(outbox.held, std::nullopt));
  }

  void Enter(TickReport report) {
    const int64_t tick = report.tick;
    is_asking_ = false;
    Settle(tick, report.outcomes);
    if (!outbox.Add(std::move(report)))
      diagnostics.Record(QueueIsFull("later reports are dropped"));
    if (!plans.now || *plans.now <= tick) plans.MoveTo(tick + 1);
  }

  // The ticks up to this one are over.
  void Settle(int64_t tick, const std::vector<Outcome>& outcomes = {}) {
    budgets_.Settle(tick, outcomes);
    plans.ForgetBefore(tick + 1);
  }

  const Fallback fallback_, spares_ = RoundRobin();
  Budgets budgets_;
  AccessPoint whole_, available_;
  Ids user_ids_, channel_ids_, last_silent_;
  bool is_asking_ = false;
  // The answer for the latest tick that is not believed.
  std::optional<std::pair<int64_t, Played>> leap_;
};

}  // namespace aoisched
