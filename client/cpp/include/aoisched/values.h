// What a driver takes and gives. proto/aoisched/v1/scheduler.proto explains each field.
#pragma once

#include <cstdint>
#include <optional>
#include <stdexcept>
#include <string>
#include <tuple>
#include <type_traits>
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

// A structured binding names the fields that these three had before targets and blocks came, so
// `auto& [id, costs, share] = user` compiles however many are added. Read later fields by name.
namespace detail {

template <class Value, class Plain = std::remove_cv_t<Value>>
auto BoundFields(Value& v) {
  if constexpr (std::is_same_v<Plain, User>) {
    return std::tie(v.id, v.holding_costs, v.max_grant_share);
  } else if constexpr (std::is_same_v<Plain, Channel>) {
    return std::tie(v.id, v.transmission_cost, v.known_success_rate);
  } else {
    return std::tie(v.id, v.users, v.channels, v.policy, v.max_transmissions);
  }
}

template <class Value>
using Bound = decltype(BoundFields(std::declval<Value&>()));

template <std::size_t n, class Value>
struct BoundField : std::remove_reference<std::tuple_element_t<n, Bound<Value>>> {};

}  // namespace detail

template <std::size_t n, class Value, class Plain = std::decay_t<Value>,
          class = std::enable_if_t<std::is_same_v<Plain, User> || std::is_same_v<Plain, Channel> ||
                                   std::is_same_v<Plain, AccessPoint>>>
auto& get(Value&& value) {
  return std::get<n>(detail::BoundFields(value));
}

}  // namespace aoisched

template <>
struct std::tuple_size<aoisched::User> : std::integral_constant<std::size_t, 3> {};
template <>
struct std::tuple_size<aoisched::Channel> : std::integral_constant<std::size_t, 3> {};
template <>
struct std::tuple_size<aoisched::AccessPoint> : std::integral_constant<std::size_t, 5> {};
template <std::size_t n>
struct std::tuple_element<n, aoisched::User> : aoisched::detail::BoundField<n, aoisched::User> {};
template <std::size_t n>
struct std::tuple_element<n, aoisched::Channel>
    : aoisched::detail::BoundField<n, aoisched::Channel> {};
template <std::size_t n>
struct std::tuple_element<n, aoisched::AccessPoint>
    : aoisched::detail::BoundField<n, aoisched::AccessPoint> {};
