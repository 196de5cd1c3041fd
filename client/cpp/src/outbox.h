// Reports and updates that wait to be sent, and the configuration that they lead to.
// A report is checked here, while its caller can still be told. One bad outcome spoils no other.
#pragma once

#include <deque>
#include <memory>
#include <variant>

#include "absences.h"
#include "blocks.h"
#include "changes.h"
#include "measurements.h"

namespace aoisched {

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
  void Follow(Ids ids, int64_t now, int64_t until);
  // Whether it is present, or has just left.
  bool MayReport(const std::string& id, int64_t now) const;

  Ids present;

 private:
  // For each that has left, the last tick after which a report may still name it.
  std::unordered_map<std::string, int64_t> gone_;
};

class Outbox {
 public:
  size_t size() const { return queue.size() + held.has_value(); }

  // Those who leave may be on the air `until` then.
  void Configure(AccessPoint configuration, int64_t now, int64_t until);
  // Queues the difference, if there is one, and returns what that leads to.
  std::optional<AccessPoint> ChangeTo(const AccessPoint& wanted);
  // Leaves what can be kept, and returns the first fault, if there is one.
  std::string Check(TickReport* report, const std::vector<Assignment>& planned, int64_t now);
  // Measurements follow the channels as the caller has listed them here.
  void NoteOrder(const AccessPoint& given);
  // Those in the first report, from all up to the next update. False if it has none.
  bool LeaveOutStrangers(const Ids& user_ids, const Ids& channel_ids);
  // False if it is dropped, for want of room.
  bool Add(TickReport report);

  AccessPoint access_point;
  // Only the errands take from it, so they may read its front without the desk's mutex.
  std::deque<std::variant<TickReport, Change>> queue;
  // That of a leap which is not believed yet.
  std::optional<TickReport> held;
  int64_t dropped = 0;
  Members users, channels;
  Blocks blocks;

 private:
  std::string CheckOutcomes(std::vector<Outcome>* outcomes, bool may_overlap, int64_t now) const;

  std::shared_ptr<const ChannelOrder> channel_order_;
};

std::string QueueIsFull(const std::string& consequence);

}  // namespace aoisched
