#include "desk.h"

#include <utility>

namespace aoisched {
namespace {

constexpr int64_t kLateReportEpochs = 64;

std::string Named(int64_t slot) { return "slot " + std::to_string(slot); }

std::string Wild(int64_t slot, const std::string& consequence) {
  return Named(slot) + " is far ahead of the slots before it, so " + consequence +
         "; plans resume once the radio goes on from there, or comes back";
}

std::string WasIdle(int64_t slot) {
  return Named(slot) + " was taken to be idle when it was planned";
}

template <class Predicate>
Grants Those(const Grants& grants, Predicate predicate) {
  Grants kept;
  kept.reserve(grants.size());
  std::copy_if(grants.begin(), grants.end(), std::back_inserter(kept), predicate);
  return kept;
}

}  // namespace

Desk::Desk(AccessPoint access_point, const Options& options)
    : lock_step(options.lock_step),
      pace(options.frame, options.lead),
      clock(options.modulus),
      fallback_(options.fallback ? options.fallback : RoundRobin()) {
  CheckText(access_point);
  outbox.NoteOrder(access_point);
  Configure(std::move(access_point));
  SetAbsences(options.absences);
}

void Desk::Configure(AccessPoint access_point) {
  // A plan may be under way, and the scheduler takes reports of it for a while after.
  const int64_t last = std::max({plans.fetched.empty() ? 0 : plans.fetched.rbegin()->first,
                                 clock.held.value_or(0), plans.now.value_or(0)});
  budgets_.Configure(access_point.users);
  outbox.Configure(std::move(access_point), clock.reported.value_or(0),
                   last + pace.lead() + kMostFrame + kLateReportEpochs);
  FindAvailable();
}

void Desk::Update(const AccessPoint& access_point) {
  if (auto changed = outbox.ChangeTo(access_point)) Configure(std::move(*changed));
  outbox.NoteOrder(access_point);
}

void Desk::SetUnavailable(Absent absent) {
  if (absent.users == unavailable.users && absent.channels == unavailable.channels) return;
  unavailable = std::move(absent);
  FindAvailable();
}

void Desk::SetAbsences(std::vector<Absence> absences) {
  Calendar calendar(std::move(absences), clock.modulus);
  if (calendar == clock.calendar) return;
  clock.calendar = std::move(calendar);
  plans.habits = {};
  plans.Reconsider();
  const auto check = [&](const std::vector<std::string>& ids, const Members& members) {
    for (const std::string& id : ids) {
      if (members.present.count(id)) continue;
      troubles.notice = "an absence names " + Quoted(id) + ", which the access point lacks";
    }
  };
  for (const Absence& each : clock.calendar.absences()) {
    if (const auto oddity = Doubt(each); !oddity.empty()) troubles.notice = "an absence " + oddity;
    check(each.user_ids, outbox.users);
    check(each.channel_ids, outbox.channels);
  }
}

bool Desk::Expect(int64_t slot) {
  const int64_t tick = PlayedTick(slot);
  if (!clock.Wait(tick)) {
    troubles.Mishap(Wild(slot, "it gets no plan"));
    return false;
  }
  MoveTo(tick);
  return true;
}

Grants Desk::Assignments(int64_t slot, const Delay& delay) {
  const int64_t tick = PlayedTick(slot);
  const Absent absent = clock.calendar.AbsentAt(tick);
  const bool is_believed = clock.Look(tick);
  if (is_believed) MoveTo(tick);
  if (absent.everyone) return {};
  if (is_believed && !plans.played.count(tick)) {
    plans.played.emplace(tick, Play(tick, absent, delay));
    // For a radio that sends no reports.
    budgets_.Settle(clock.Oldest() - 1);
    plans.ForgetBefore(clock.Oldest());
  } else if (!is_believed && (!stray_ || stray_->first != tick)) {
    stray_.emplace(tick, Improvise(fallback_, tick, absent, false));
    troubles.FallBack(Wild(slot, "it is on the fallback"));
  }
  Played* played = is_believed ? &plans.played.at(tick) : nullptr;
  if (played) Reassign(played, tick, absent);
  Spectrum spectrum;  // An update may have changed the blocks since the plan.
  Grants grants = Those(played ? played->grants : stray_->second, [&](const Assignment& each) {
    return user_ids_.count(each.user_id) && channel_ids_.count(each.channel_id) &&
           !absent.Bars(each) && spectrum.Take(outbox.blocks, each.channel_id);
  });
  if (const int limit = available_.max_transmissions; limit > 0 && size_t(limit) < grants.size()) {
    std::stable_sort(grants.begin(), grants.end(),
                     [](const auto& a, const auto& b) { return a.index > b.index; });
    grants.resize(limit);
  }
  grants = Those(grants, [&](const auto& each) { return budgets_.Grant(each.user_id, tick); });
  if (played) played->handed_out = grants;
  return grants;
}

void Desk::Reassign(Played* played, int64_t tick, const Absent& absent) {
  if (!played->user_ids) return;
  Ids vacant;
  for (const Assignment& each : played->grants) {
    if (!outbox.users.present.count(each.user_id)) vacant.insert(each.channel_id);
  }
  if (vacant.empty()) return;
  Grants& grants = played->grants;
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

void Desk::Report(int64_t slot, std::vector<Outcome> outcomes,
                  std::vector<Measurement> measurements) {
  const int64_t tick = PlayedTick(slot);
  TickReport report{tick, std::move(outcomes), std::move(measurements)};
  const std::string fault = outbox.Check(&report, plans.Planned(tick), clock.reported.value_or(0));
  if (outbox.held) {
    troubles.Mishap(Named(slot) + " followed " + Named(clock.Slot(outbox.held->tick)) +
                    ", whose report is dropped as a glitch");
    outbox.held.reset();
    clock.held.reset();
    ++outbox.dropped;
  }
  if (clock.IsLeap(tick)) {
    outbox.held = std::move(report);
    clock.held = tick;
  } else {
    NoteHabits(tick, !report.outcomes.empty());
    clock.Report(tick);
    Enter(std::move(report));
  }
  if (fault.empty()) return;
  troubles.Mishap(Named(slot) + ": " + fault);
  if (lock_step) throw Error(troubles.notice);
}

void Desk::ReleaseHeld() {
  if (outbox.held) Enter(*std::exchange(outbox.held, std::nullopt));
}

Ticks Desk::Wanted() {
  return is_flushing || (lock_step && !is_asking_) ? Ticks{} : plans.Wanted(lock_step);
}

int64_t Desk::PlayedTick(int64_t slot) {
  const int64_t tick = clock.Tick(slot);
  if (clock.ConfirmsHeld(tick)) ReleaseHeld();
  return tick;
}

void Desk::MoveTo(int64_t tick) {
  is_asking_ = true;
  if (!plans.played.count(tick)) plans.MoveTo(tick);
}

Played Desk::Play(int64_t tick, const Absent& absent, const Delay& delay) {
  const auto fetched = plans.fetched.find(tick);
  if (fetched != plans.fetched.end() && fetched->second) {
    troubles.FollowPlan();
    return {std::move(fetched->second->grants), fetched->second->user_ids};
  }
  // If the radio has changed its habits, these grants will show it.
  if (plans.IsIdle(tick)) return {Improvise(spares_, tick, absent, false)};
  Grants grants = Improvise(fallback_, tick, absent, true);
  if (fetched != plans.fetched.end()) {
    troubles.FallBack(WasIdle(clock.Slot(tick)));
  } else {
    troubles.FallBack(troubles.failure.empty() ? delay() : troubles.failure);
    pace.Miss();
    plans.missed = tick;
  }
  return {std::move(grants)};
}

Grants Desk::Improvise(const Fallback& rule, int64_t tick, Absent absent, bool count) {
  absent.users.merge(budgets_.Spent(count ? std::optional(tick) : std::nullopt));
  const int64_t slot = clock.Slot(tick);
  if (!absent) return rule(available_, slot);
  return Those(rule(Without(available_, absent), slot),
               [&](const Assignment& each) { return !absent.Bars(each); });
}

void Desk::NoteHabits(int64_t tick, bool has_outcomes) {
  Habits& habits = plans.habits;
  const auto note = [&](int64_t when, bool used) {
    const std::string summary = habits.summary;
    if (!habits.Note(when, used)) return;
    plans.Reconsider();
    if (!habits.summary.empty() && habits.summary != summary) troubles.notice = habits.summary;
  };
  const auto found = plans.played.find(tick);
  const Played* played = found == plans.played.end() ? nullptr : &found->second;
  if (has_outcomes && played && !played->user_ids && habits.calendar.IsIdle(tick)) {
    troubles.FallBack(WasIdle(clock.Slot(tick)));
  }
  int64_t skipped = clock.trusted ? std::max(clock.Oldest(), tick - Habits::kWindow) : tick;
  for (; (skipped = clock.calendar.NextUsable(skipped)) < tick; ++skipped) {
    if (plans.Has(skipped) || habits.calendar.IsIdle(skipped)) note(skipped, false);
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

void Desk::Enter(TickReport report) {
  const int64_t tick = report.tick;
  is_asking_ = false;
  budgets_.Settle(tick, report.outcomes);
  if (!outbox.Add(std::move(report))) troubles.Mishap(QueueIsFull("later reports are dropped"));
  plans.ForgetBefore(tick + 1);
  if (!plans.now || *plans.now <= tick) plans.MoveTo(tick + 1);
}

void Desk::FindAvailable() {
  available_ = Without(outbox.access_point, unavailable);
  user_ids_ = IdsOf(available_.users);
  channel_ids_ = IdsOf(available_.channels);
}

}  // namespace aoisched
