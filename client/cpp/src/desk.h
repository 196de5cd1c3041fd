// The radio's side of a driver: plans that wait to be played, and facts that wait to be sent.
// Nothing here touches the network. It counts in ticks; the errands turn those into epochs.
#pragma once

#include <deque>
#include <map>
#include <mutex>
#include <unordered_set>
#include <variant>

#include "aoisched/driver.h"
#include "slots.h"

namespace aoisched {

constexpr int kMostFrame = 256;

struct TickReport {
  int64_t tick;
  std::vector<Outcome> outcomes;
};

struct Ticks {
  int64_t first = 0;
  int64_t count = 0;
};

class Desk {
 public:
  Desk(AccessPoint access_point, const Options& options);

  int64_t MoveTo(int64_t slot);
  std::vector<Assignment> Assignments(int64_t slot);
  void Report(int64_t slot, std::vector<Outcome> outcomes);
  void Update(AccessPoint access_point);
  void Configure(AccessPoint access_point);
  void SetUnavailable(std::vector<std::string> user_ids, std::vector<std::string> channel_ids);

  // The ticks to plan now.
  Ticks Wanted() const;
  void Receive(Ticks ticks, std::vector<std::vector<Assignment>> plans);

  // It guards all of the desk, and is never held across a call.
  std::mutex mutex;
  // Only the errands take from it, so they may read its front without the mutex.
  std::deque<std::variant<TickReport, AccessPoint>> queue;
  std::unordered_set<std::string> unavailable_users, unavailable_channels;
  std::optional<int64_t> first_tick;
  bool is_flushing = false;
  Statistics statistics;

 private:
  void FindAvailable();

  const int frame_, least_lead_;
  const bool lock_step_;
  const Fallback fallback_;
  Slots slots_;
  AccessPoint access_point_, available_;
  std::unordered_set<std::string> user_ids_, channel_ids_;
  std::map<int64_t, std::vector<Assignment>> plans_;
  int plans_in_time_ = 0;
  // The latest tick that the radio has asked for, or is about to.
  int64_t now_ = 0;
  // The first tick that has no plan and has not been played.
  int64_t unplanned_ = 0;
};

}  // namespace aoisched
