// What a driver takes and gives. proto/aoisched/v1/scheduler.proto explains each field.
#pragma once

#include <cstdint>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

namespace aoisched {

// A deadline with the share of epochs that may miss it, a mean age, or both. 0 is none.
struct AgeTarget {
  int64_t max_age_epochs = 0;
  double late_share = 0;
  double mean_age_epochs = 0;
};

// It needs holding costs, a target, or both.
struct User {
  std::string id;
  std::vector<double> holding_costs = {};
  double max_grant_share = 0;
  std::optional<AgeTarget> target = {};
};

struct Channel {
  std::string id;
  double transmission_cost = 0;
  std::optional<double> known_success_rate = {};
  // The pieces of spectrum that it occupies. No two grants of an epoch share one.
  std::vector<int> blocks = {};
};

// Empty and 0 stand for the server's defaults.
struct Policy {
  std::string name = {};
  std::string estimator = {};
  double ucb_sigma = 0;
  double half_life_epochs = 0;
};

struct AccessPoint {
  std::string id;
  std::vector<User> users = {};
  std::vector<Channel> channels = {};
  Policy policy = {};
  int max_transmissions = 0;
  double epoch_seconds = 0;
};

// These users and channels are unavailable in each slot whose number modulo `period` is in `slots`.
// With no ids, nobody transmits there.
struct Absence {
  int64_t period;
  std::vector<int64_t> slots;
  std::vector<std::string> user_ids = {};
  std::vector<std::string> channel_ids = {};
};

struct Assignment {
  std::string user_id;
  std::string channel_id;
  double index = 0;
};

// The numbers are those of the API.
enum class Result { kDelivered = 1, kLost = 2, kEmpty = 3, kUnheard = 4 };

struct Outcome {
  std::string user_id;
  std::string channel_id;
  Result result;
  int64_t sample_age_epochs = 0;
};

// One value for all channels, or one for each in their order, with NaN where there is none.
struct Measurement {
  std::string user_id;
  std::vector<double> signal_db;
};

// A wrong argument, or a wait that the scheduler has refused. The message names the cause.
class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace aoisched
