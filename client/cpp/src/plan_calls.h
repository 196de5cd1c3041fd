// What goes into each Plan call, and what follows from its result. Ticks become epochs here.
#pragma once

#include "radio.h"
#include "server_copy.h"

namespace aoisched {

class PlanCalls {
 public:
  PlanCalls(RadioSide& radio, const ServerCopy& server) : radio_(radio), server_(server) {}

  void Resume(const v1::AccessPointStatus& status) {
    least_epoch_ = std::max<int64_t>(status.epoch(), 1);
    is_first_ = !status.epoch_count();
  }

  v1::PlanRequest Request() {
    reports_ = Batch();
    sent_ = reports_.size();
    const bool goes_alone = suspects_ || reports_go_first_ || sent_ < radio_.outbox.queue().size();
    const Ticks ticks = sent_ && goes_alone ? Ticks{} : radio_.Wanted();
    const int64_t earliest = sent_ ? reports_[0]->tick : radio_.counter.Oldest();
    // A counter that outlived a reboot keeps its gap. Any other goes on from the server's epoch.
    offset_ = std::max(offset_, std::exchange(least_epoch_, 1) - earliest);
    is_idle_.clear();
    v1::PlanRequest request;
    request.set_access_point_id(server_.access_point.id());
    if (is_first_ && !sent_ && earliest < ticks.first) {
      request.set_first_epoch(earliest + offset_);  // An earlier slot may yet be reported.
    } else if (ticks.count) {
      AskFor(ticks, &request);
    }
    // After a long absence has been planned across, nothing can be said of its slots.
    const auto is_moot = [&](const TickReport* report) {
      return report->outcomes.empty() && report->tick + offset_ < closed_ && !is_first_;
    };
    reports_.erase(std::remove_if(reports_.begin(), reports_.end(), is_moot), reports_.end());
    const int64_t first = earliest + offset_, end = request.first_epoch() + request.epoch_count();
    was_closed_ = first < closed_;
    closed_ = std::max({closed_, is_first_ ? first : 0, end - kOpenEpochs});
    return request;
  }

  void WriteReports(v1::PlanRequest* request) const {
    for (const TickReport* report : reports_) {
      v1::Report* added = request->add_reports();
      added->set_epoch(report->tick + offset_);
      for (const Outcome& each : report->outcomes) Write(each, added->add_outcomes());
      if (report->measurements.empty()) continue;
      WriteAligned(report->measurements, *report->channel_order, server_.channel_order,
                   *server_.users, added);
    }
  }

  void Receive(std::vector<Grants> plans) {
    std::vector<std::optional<Played>> usable(is_idle_.size());
    for (size_t n = 0; n < usable.size(); ++n) {
      if (!is_idle_[n]) usable[n] = {std::move(plans.at(n)), server_.users};
    }
    radio_.outbox.Confirm(sent_);
    suspects_ -= std::min(suspects_, sent_);
    is_first_ = reports_go_first_ = false;
    if (!first_epoch) first_epoch = radio_.counter.first + offset_;
    if (usable.empty() || radio_.is_closing) return;
    is_refused = false;
    radio_.diagnostics.setback.clear();
    radio_.plans.Receive(first_tick_, std::move(usable));
  }

  // Narrows a refusal down to one report, and mends or drops that. False if it had none.
  bool BlameReports(const std::string& refusal) {
    if (sent_ != 1 || !is_idle_.empty()) {
      suspects_ = sent_;
      is_refused |= !sent_;
      return sent_;
    }
    suspects_ = 0;
    // Those who never joined go first, since the server may still take one who has left.
    if (!radio_.outbox.LeaveOutStrangers(server_.past_users, server_.past_channels) &&
        !radio_.outbox.LeaveOutStrangers(*server_.users, server_.channels)) {
      radio_.outbox.DropFirst();
      radio_.diagnostics.Record(refusal, true);
    } else if (!radio_.diagnostics.HasIncident()) {
      radio_.diagnostics.Record(refusal);  // Else that is the refusal of the stranger's update.
    }
    return true;
  }

  // The server has no memory for the plan. Reports must get through all the same.
  void AskForLess() {
    if (is_idle_.empty()) return;
    is_refused = reports_go_first_ = true;
    radio_.pace.StartOver();
  }

  // The server has closed an epoch of the call, or has another report of it.
  void ExplainConflict(std::string* message) {
    *message = "a second driver, or another caller, is reporting for " +
               Quoted(server_.access_point.id()) + " too";
    if (was_closed_) {
      *message = "the radio is back from a slot far ahead, and goes on from the server's epoch";
    }
    radio_.diagnostics.Record(*message);
  }

  // Whether the server has refused to plan, and has sent no plan since.
  bool is_refused = false;
  // The scheduler's number for the first slot; 0 until it has answered.
  int64_t first_epoch = 0;

 private:
  static constexpr size_t kMostOutcomes = 16'384, kMostMeasurementBytes = 4 << 20;
  static constexpr size_t kMostRestrictedIds = 65'536, kMostPlanWork = 1 << 24;

  // As many of the leading reports as one call can take, and at least one.
  std::vector<const TickReport*> Batch() const {
    const size_t channels = server_.channels.size();
    const size_t most =
        suspects_ ? 1 : std::min<size_t>(kMostFrame, kMostOutcomes / (channels + 1));
    std::vector<const TickReport*> batch;
    size_t bytes = 0;
    for (const auto& fact : radio_.outbox.queue()) {
      const auto* report = std::get_if<TickReport>(&fact);
      if (!report) break;
      bytes += report->measurements.size() * (256 + 8 * channels);
      if (!batch.empty() && (bytes > kMostMeasurementBytes || batch.size() >= most)) break;
      batch.push_back(report);
    }
    return batch;
  }

  // Fills in as many of the ticks as one call can take.
  void AskFor(Ticks ticks, v1::PlanRequest* request) {
    const size_t links = std::max<size_t>(server_.users->size() * server_.channels.size(), 1);
    int64_t count = std::clamp<int64_t>(kMostPlanWork / links, 1, ticks.count);
    while (count > 1 && radio_.plans.IsIdle(ticks.first + count - 1)) --count;
    size_t ids = 0;
    for (int64_t tick = first_tick_ = ticks.first; tick < ticks.first + count; ++tick) {
      const Absent absent = radio_.plans.AbsentAt(tick);
      if (absent) {
        v1::Restriction restriction;
        restriction.set_epoch(tick + offset_);
        ids += List(absent, &restriction);
        if (ids > kMostRestrictedIds && tick > ticks.first) break;
        *request->add_restrictions() = std::move(restriction);
      }
      is_idle_.push_back(absent.everyone);
    }
    request->set_first_epoch(ticks.first + offset_);
    request->set_epoch_count(is_idle_.size());
    List(radio_.unavailable, request);
  }

  // Names those of the absent that the server knows, and returns how many they are.
  template <class Message>
  size_t List(const Absent& absent, Message* message) const {
    for (const std::string& id : absent.users) {
      if (server_.users->count(id)) message->add_unavailable_user_ids(id);
    }
    for (const std::string& id : absent.everyone ? server_.channels : absent.channels) {
      if (server_.channels.count(id)) message->add_unavailable_channel_ids(id);
    }
    return message->unavailable_user_ids_size() + message->unavailable_channel_ids_size();
  }

  RadioSide& radio_;
  const ServerCopy& server_;
  int64_t offset_ = 1;       // An epoch is a tick plus this.
  int64_t least_epoch_ = 1;  // The next call must name no earlier one.
  int64_t closed_ = 0;       // This driver's own plans may have closed the epochs before it.
  bool is_first_ = false;    // Whether the next call starts the server's count of epochs.
  size_t suspects_ = 0;      // So many reports go one by one, since one of them has been refused.
  bool reports_go_first_ = false;
  // Of the call under way: its count of reports, its first tick, which of its ticks are idle, and
  // whether it names an epoch before `closed_`.
  size_t sent_ = 0;
  std::vector<const TickReport*> reports_;  // Those of them that are worth sending.
  int64_t first_tick_ = 0;
  std::vector<bool> is_idle_;
  bool was_closed_ = false;
};

}  // namespace aoisched
