#include "desk.h"

#include <numeric>

namespace aoisched {
namespace {

constexpr int kMostLead = 768;
constexpr size_t kMostQueued = 100'000;
constexpr int kPlansInTimeToShorten = 1'000;

template <class Item, class Predicate>
void EraseIf(std::vector<Item>& items, Predicate predicate) {
  items.erase(std::remove_if(items.begin(), items.end(), predicate), items.end());
}

// Drops the members that are unavailable, and returns the ids of the rest.
template <class Member>
std::unordered_set<std::string> KeepAvailable(std::vector<Member>& members,
                                              const std::unordered_set<std::string>& unavailable) {
  EraseIf(members, [&](const Member& member) { return unavailable.count(member.id); });
  std::unordered_set<std::string> ids;
  for (const Member& member : members) ids.insert(member.id);
  return ids;
}

}  // namespace

Fallback RoundRobin() {
  return [turn = size_t{0}](const AccessPoint& available, int64_t) mutable {
    const size_t users = available.users.size(), channels = available.channels.size();
    size_t count = std::min(users, channels);
    if (available.max_transmissions > 0)
      count = std::min<size_t>(count, available.max_transmissions);
    std::vector<Assignment> pairs;
    // Without this shift, the pairs would repeat after lcm(N, M) turns with some left out.
    const size_t shift = count ? turn / std::lcm(users, channels) : 0;
    for (; pairs.size() < count; ++turn) {
      pairs.push_back(
          {available.users[turn % users].id, available.channels[(turn + shift) % channels].id});
    }
    return pairs;
  };
}

Desk::Desk(AccessPoint access_point, const Options& options)
    : frame_(Within("frame", options.frame, 1, kMostFrame)),
      least_lead_(Within("lead", options.lead.value_or(frame_ > 1 ? frame_ : 0), 0, kMostLead)),
      lock_step_(options.lock_step),
      fallback_(options.fallback ? options.fallback : RoundRobin()),
      slots_(options.modulus) {
  statistics.lead = least_lead_;
  Configure(std::move(access_point));
}

int64_t Desk::MoveTo(int64_t slot) {
  const int64_t tick = slots_.Tick(slot);
  if (!first_tick) first_tick = unplanned_ = now_ = tick;
  now_ = std::max(now_, tick);
  return tick;
}

std::vector<Assignment> Desk::Assignments(int64_t slot) {
  const int64_t tick = MoveTo(slot);
  if (!plans_.count(tick)) {
    plans_.emplace(tick, fallback_(available_, slot));
    ++statistics.fallback_epochs;
    unplanned_ = std::max(unplanned_, tick + 1);
  }
  plans_.erase(plans_.begin(), plans_.lower_bound(tick - kMostLead));
  std::vector<Assignment> plan = plans_[tick];
  EraseIf(plan, [&](const Assignment& each) {
    return !user_ids_.count(each.user_id) || !channel_ids_.count(each.channel_id);
  });
  return plan;
}

void Desk::Report(int64_t slot, std::vector<Outcome> outcomes) {
  const int64_t tick = MoveTo(slot);
  slots_.reported = tick;
  plans_.erase(plans_.begin(), plans_.upper_bound(tick));
  unplanned_ = std::max(unplanned_, tick + 1);
  if (queue.size() < kMostQueued) {
    queue.push_back(TickReport{tick, std::move(outcomes)});
  } else {
    ++statistics.dropped_reports;
  }
  if (!lock_step_ && now_ == tick) ++now_;
}

void Desk::Update(AccessPoint access_point) {
  if (access_point.id != access_point_.id) {
    throw Error("access_point.id is '" + access_point.id + "'; it must be '" + access_point_.id +
                "'");
  }
  queue.push_back(access_point);
  Configure(std::move(access_point));
}

void Desk::Configure(AccessPoint access_point) {
  access_point_ = std::move(access_point);
  FindAvailable();
}

void Desk::SetUnavailable(std::vector<std::string> user_ids, std::vector<std::string> channel_ids) {
  unavailable_users = {user_ids.begin(), user_ids.end()};
  unavailable_channels = {channel_ids.begin(), channel_ids.end()};
  FindAvailable();
}

void Desk::FindAvailable() {
  available_ = access_point_;
  user_ids_ = KeepAvailable(available_.users, unavailable_users);
  channel_ids_ = KeepAvailable(available_.channels, unavailable_channels);
}

Ticks Desk::Wanted() const {
  const int64_t first = std::max(unplanned_, now_), lacking = now_ + statistics.lead + 1 - first;
  if (!first_tick || is_flushing || lacking <= 0) return {};
  // One call is under way at a time, so slow calls must bring long frames.
  const int64_t frame = std::max(frame_, (statistics.lead - least_lead_) / 2);
  const int64_t frames = lock_step_ ? 1 : (lacking + frame - 1) / frame;
  return {first, std::min<int64_t>(frames * frame, kMostFrame)};
}

void Desk::Receive(Ticks ticks, std::vector<std::vector<Assignment>> plans) {
  const bool is_late = unplanned_ > ticks.first;
  for (int64_t at = std::max<int64_t>(unplanned_ - ticks.first, 0); at < ticks.count; ++at) {
    plans_[ticks.first + at] = std::move(plans[at]);
  }
  unplanned_ = std::max(unplanned_, ticks.first + ticks.count);
  plans_in_time_ = is_late ? 0 : plans_in_time_ + 1;
  int& lead = statistics.lead;
  if (is_late && statistics.error.empty()) {
    lead = std::min(2 * lead + 1, kMostLead);
  } else if (plans_in_time_ == kPlansInTimeToShorten) {
    lead = std::max(lead * 3 / 4, least_lead_);
    plans_in_time_ = 0;
  }
}

}  // namespace aoisched
