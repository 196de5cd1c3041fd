#include "outbox.h"

#include <algorithm>

#include "troubles.h"

namespace aoisched {
namespace {

constexpr size_t kMostQueued = 100'000;

// An epoch has few outcomes, so a search among those before is quicker than a set.
std::string IdFault(const char* kind, std::string Outcome::* field, const Outcome& outcome,
                    const std::vector<Outcome>& before, const Members& known, int64_t now) {
  const std::string& id = outcome.*field;
  const auto same = [&](const Outcome& other) { return other.*field == id; };
  if (std::any_of(before.begin(), before.end(), same)) {
    return kind + ("_id " + Quoted(id)) + " appears twice";
  }
  if (known.MayReport(id, now)) return "";
  return kind + ("_id " + Quoted(id)) + " is not a " + kind + " of the access point";
}

}  // namespace

void Members::Follow(Ids ids, int64_t now, int64_t until) {
  for (auto each = gone_.begin(); each != gone_.end();) {
    each = each->second >= now ? std::next(each) : gone_.erase(each);
  }
  for (const std::string& id : present) {
    if (!ids.count(id)) gone_[id] = until;
  }
  present = std::move(ids);
}

bool Members::MayReport(const std::string& id, int64_t now) const {
  if (present.count(id)) return true;
  const auto found = gone_.find(id);
  return found != gone_.end() && found->second >= now;
}

void Outbox::Configure(AccessPoint configuration, int64_t now, int64_t until) {
  access_point = std::move(configuration);
  users.Follow(IdsOf(access_point.users), now, until);
  channels.Follow(IdsOf(access_point.channels), now, until);
  blocks.clear();
  for (const Channel& each : access_point.channels) {
    if (!each.blocks.empty()) blocks[each.id] = each.blocks;
  }
}

std::optional<AccessPoint> Outbox::ChangeTo(const AccessPoint& wanted) {
  CheckText(wanted);
  if (wanted.id != access_point.id) {
    throw Error("access_point.id is " + Quoted(wanted.id) + "; it must be " +
                Quoted(access_point.id));
  }
  const Change change = Change::Between(access_point, wanted);
  if (!change) return std::nullopt;
  if (queue.size() >= kMostQueued) throw Error(QueueIsFull("the update is refused"));
  queue.push_back(change);
  return change.AppliedTo(access_point);
}

void Outbox::NoteOrder(const AccessPoint& given) {
  ChannelOrder order;
  for (const Channel& each : given.channels) order.push_back(each.id);
  channel_order_ = std::make_shared<const ChannelOrder>(std::move(order));
}

std::string Outbox::Check(TickReport* report, const std::vector<Assignment>& planned, int64_t now) {
  auto& outcomes = report->outcomes;
  const auto is_planned = [&](const Outcome& outcome) {
    const auto same = [&](const Assignment& each) { return each.channel_id == outcome.channel_id; };
    return std::any_of(planned.begin(), planned.end(), same);
  };
  // A plan may have been played before an update changed the blocks of its channels.
  const bool may_overlap =
      blocks.empty() || std::all_of(outcomes.begin(), outcomes.end(), is_planned);
  const size_t count = outcomes.size();
  const std::string fault = CheckOutcomes(&outcomes, may_overlap, now);
  std::string bad_measurement;
  if (!report->measurements.empty()) {
    report->channel_order = channel_order_;
    bad_measurement = KeepSound(&report->measurements, channel_order_->size(),
                                [&](const std::string& id) { return users.MayReport(id, now); });
  }
  dropped += outcomes.size() < count || !bad_measurement.empty();
  return fault.empty() ? bad_measurement : fault;
}

std::string Outbox::CheckOutcomes(std::vector<Outcome>* outcomes, bool may_overlap,
                                  int64_t now) const {
  Spectrum spectrum;
  std::vector<Outcome> kept;
  kept.reserve(outcomes->size());
  std::string first;
  for (size_t n = 0; n < outcomes->size(); ++n) {
    Outcome& outcome = (*outcomes)[n];
    std::string fault = IdFault("user", &Outcome::user_id, outcome, kept, users, now);
    if (fault.empty()) {
      fault = IdFault("channel", &Outcome::channel_id, outcome, kept, channels, now);
    }
    if (fault.empty() &&
        (outcome.result < Result::kDelivered || outcome.result > Result::kUnheard)) {
      fault = "result is not a Result";
    }
    if (fault.empty() && !may_overlap && !spectrum.Take(blocks, outcome.channel_id)) {
      fault = "channel_id " + Quoted(outcome.channel_id) +
              " shares a block with an earlier outcome's";
    }
    if (!fault.empty()) {
      fault += ", so that outcome is left out";
    } else {
      int64_t& age = outcome.sample_age_epochs;
      if (age < 0 || (age && outcome.result != Result::kDelivered)) {
        fault = "sample_age_epochs of user " + Quoted(outcome.user_id) + " is " +
                std::to_string(age) +
                (age < 0 ? "; it must not be negative" : "; only a delivery has one") +
                ", so it is taken as 0";
        age = 0;
      }
      kept.push_back(std::move(outcome));
    }
    if (first.empty() && !fault.empty()) first = "outcomes[" + std::to_string(n) + "]." + fault;
  }
  *outcomes = std::move(kept);
  return first;
}

bool Outbox::LeaveOutStrangers(const Ids& user_ids, const Ids& channel_ids) {
  Absent strangers;
  for (const Outcome& each : std::get<TickReport>(queue.front()).outcomes) {
    if (!user_ids.count(each.user_id)) strangers.users.insert(each.user_id);
    if (!channel_ids.count(each.channel_id)) strangers.channels.insert(each.channel_id);
  }
  const auto is_strange = [&](const Outcome& each) {
    return strangers.Bars({each.user_id, each.channel_id});
  };
  for (auto& fact : queue) {
    if (!strangers || !std::holds_alternative<TickReport>(fact)) break;
    auto& outcomes = std::get<TickReport>(fact).outcomes;
    const auto rest = std::remove_if(outcomes.begin(), outcomes.end(), is_strange);
    dropped += rest != outcomes.end();
    outcomes.erase(rest, outcomes.end());
  }
  return bool(strangers);
}

bool Outbox::Add(TickReport report) {
  if (queue.size() >= kMostQueued) {
    ++dropped;
    return false;
  }
  queue.push_back(std::move(report));
  return true;
}

std::string QueueIsFull(const std::string& consequence) {
  return std::to_string(kMostQueued) + " reports and updates wait for the scheduler, so " +
         consequence;
}

}  // namespace aoisched
