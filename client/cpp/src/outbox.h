// Reports and updates that wait to be sent, and the configuration that they lead to.
// A report is checked here, while its caller can still be told. One bad outcome spoils no other.
#pragma once

#include <algorithm>
#include <deque>
#include <memory>
#include <variant>

#include "blocks.h"
#include "changes.h"
#include "measurements.h"

namespace aoisched {

constexpr size_t kMostQueued = 100'000;

inline std::string QueueIsFull(const std::string& consequence) {
  return std::to_string(kMostQueued) + " reports and updates wait for the scheduler, so " +
         consequence;
}

struct TickReport {
  int64_t tick;
  std::vector<Outcome> outcomes;
  std::vector<Measurement> measurements;
  // That of the values in its measurements.
  std::shared_ptr<const ChannelOrder> channel_order = {};
};

// The ids of the users, or of the channels.
class Members {
 public:
  void Follow(Ids ids, int64_t now, int64_t until) {
    for (auto each = gone_.begin(); each != gone_.end();) {
      each = each->second >= now ? std::next(each) : gone_.erase(each);
    }
    for (const std::string& id : present) {
      if (!ids.count(id)) gone_[id] = until;
    }
    present = std::move(ids);
  }

  // Whether it is present, or has just left.
  bool MayReport(const std::string& id, int64_t now) const {
    if (present.count(id)) return true;
    const auto found = gone_.find(id);
    return found != gone_.end() && found->second >= now;
  }

  Ids present;

 private:
  // For each that has left, the last tick after which a report may still name it.
  std::unordered_map<std::string, int64_t> gone_;
};

// An epoch has few outcomes, so a search among those before is quicker than a set.
inline std::string IdFault(const char* kind, std::string Outcome::* field, const Outcome& outcome,
                           const std::vector<Outcome>& before, const Members& known, int64_t now) {
  const std::string& id = outcome.*field;
  const auto same = [&](const Outcome& other) { return other.*field == id; };
  if (std::any_of(before.begin(), before.end(), same)) {
    return kind + ("_id " + Quoted(id)) + " appears twice";
  }
  if (known.MayReport(id, now)) return "";
  return kind + ("_id " + Quoted(id)) + " is not a " + kind + " of the access point";
}

class Outbox {
 public:
  using Queue = std::deque<std::variant<TickReport, Change>>;

  explicit Outbox(v1::AccessPoint first)
      : access_point(std::move(first)),
        channel_order_(std::make_shared<ChannelOrder>(OrderOf(access_point))) {}

  const Queue& queue() const { return queue_; }
  size_t size() const { return queue_.size() + held.has_value(); }

  // Those who leave may be on the air `until` then.
  void Configure(v1::AccessPoint configuration, int64_t now, int64_t until) {
    access_point = std::move(configuration);
    users.Follow(IdsIn(access_point.users()), now, until);
    channels.Follow(IdsIn(access_point.channels()), now, until);
    blocks.clear();
    for (const v1::Channel& each : access_point.channels()) {
      if (each.blocks_size()) blocks[each.id()] = {each.blocks().begin(), each.blocks().end()};
    }
  }

  // Queues the difference, if there is one, and returns what that leads to.
  std::optional<v1::AccessPoint> ChangeTo(const v1::AccessPoint& wanted) {
    if (wanted.id() != access_point.id()) {
      throw Error("access_point.id is " + Quoted(wanted.id()) + "; it must be " +
                  Quoted(access_point.id()));
    }
    const std::optional<Change> change = Between(access_point, wanted);
    if (change && queue_.size() >= kMostQueued) throw Error(QueueIsFull("the update is refused"));
    channel_order_ = std::make_shared<ChannelOrder>(OrderOf(wanted));
    if (!change) return std::nullopt;
    queue_.push_back(*change);
    return Applied(*change, access_point);
  }

  const Change* LeadingUpdate() const {
    return queue_.empty() ? nullptr : std::get_if<Change>(&queue_.front());
  }

  std::optional<Change> TakeNextUpdate() {
    const auto is_change = [](const auto& fact) { return std::holds_alternative<Change>(fact); };
    const auto found = std::find_if(queue_.begin(), queue_.end(), is_change);
    if (found == queue_.end()) return std::nullopt;
    Change change = std::get<Change>(std::move(*found));
    queue_.erase(found);
    return change;
  }

  v1::AccessPoint AfterUpdates(v1::AccessPoint state) const {
    for (const auto& fact : queue_) {
      if (const auto* each = std::get_if<Change>(&fact)) state = Applied(*each, std::move(state));
    }
    return state;
  }

  void Confirm(size_t count) { queue_.erase(queue_.begin(), queue_.begin() + count); }

  void DropFirst() {
    queue_.pop_front();
    ++dropped;
  }

  // Leaves what can be kept, and returns the first fault, if there is one.
  std::string Check(TickReport* report, const Grants& planned, int64_t now) {
    auto& outcomes = report->outcomes;
    const auto is_planned = [&](const Outcome& outcome) {
      const auto same = [&](const Assignment& each) {
        return each.channel_id == outcome.channel_id;
      };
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

  // Those in the first report, from all up to the next update. False if it has none.
  bool LeaveOutStrangers(const Ids& user_ids, const Ids& channel_ids) {
    Absent strangers;
    for (const Outcome& each : std::get<TickReport>(queue_.front()).outcomes) {
      if (!user_ids.count(each.user_id)) strangers.users.insert(each.user_id);
      if (!channel_ids.count(each.channel_id)) strangers.channels.insert(each.channel_id);
    }
    const auto is_strange = [&](const Outcome& each) {
      return strangers.Bars({each.user_id, each.channel_id});
    };
    for (auto& fact : queue_) {
      if (!strangers || !std::holds_alternative<TickReport>(fact)) break;
      auto& outcomes = std::get<TickReport>(fact).outcomes;
      const auto rest = std::remove_if(outcomes.begin(), outcomes.end(), is_strange);
      dropped += rest != outcomes.end();
      outcomes.erase(rest, outcomes.end());
    }
    return bool(strangers);
  }

  // False if it is dropped, for want of room.
  bool Add(TickReport report) {
    if (queue_.size() >= kMostQueued) {
      ++dropped;
      return false;
    }
    queue_.push_back(std::move(report));
    return true;
  }

  v1::AccessPoint access_point;
  // That of a leap which is not believed yet.
  std::optional<TickReport> held;
  int64_t dropped = 0;
  Members users, channels;
  Blocks blocks;

 private:
  std::string CheckOutcomes(std::vector<Outcome>* outcomes, bool may_overlap, int64_t now) const {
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

  Queue queue_;
  // As the caller last listed the channels.
  std::shared_ptr<const ChannelOrder> channel_order_;
};

}  // namespace aoisched
