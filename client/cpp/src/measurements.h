// A driver's measurements: checked while the caller can be told, and sent in the server's order.
//
// The server keeps a channel in its place when a configuration lists it elsewhere, and it may have
// refused an update. So its order of the channels need not be the caller's.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <memory>
#include <sstream>

#include "messages.h"

namespace aoisched {

constexpr double kMostSignal = 1e9;
// In one report, so that it fits a call.
constexpr size_t kMostValues = 1 << 20;

inline std::string ValueFault(const std::vector<double>& values, size_t channel_count,
                              size_t room) {
  if (values.empty() || (values.size() != 1 && values.size() != channel_count)) {
    return "has " + std::to_string(values.size()) +
           " values; it must have 1, or one for each of the " + std::to_string(channel_count) +
           " channels";
  }
  for (const double value : values) {
    if (!(std::abs(value) > kMostSignal)) continue;
    std::ostringstream text;
    text << "has the value " << value << "; it must be from -1e+09 to 1e+09, or NaN for none";
    return text.str();
  }
  return values.size() > room ? "is past the limit of 1,048,576 values in one report" : "";
}

using ChannelOrder = std::vector<std::string>;

// Leaves those that the server would take, and returns the first fault, if there is one.
inline std::string KeepSound(std::vector<Measurement>* measurements, size_t channel_count,
                             const std::function<bool(const std::string&)>& is_user) {
  std::vector<Measurement> kept;
  Ids seen;
  std::string first;
  size_t room = kMostValues;
  for (size_t n = 0; n < measurements->size(); ++n) {
    Measurement& each = (*measurements)[n];
    std::string fault = ValueFault(each.signal_db, channel_count, room);
    if (seen.count(each.user_id)) {
      fault = "user_id " + Quoted(each.user_id) + " appears twice";
    } else if (!is_user(each.user_id)) {
      fault = "user_id " + Quoted(each.user_id) + " is not a user of the access point";
    } else if (!fault.empty()) {
      fault = "signal_db of user " + Quoted(each.user_id) + " " + fault;
    }
    if (fault.empty()) {
      seen.insert(each.user_id);
      room -= each.signal_db.size();
      kept.push_back(std::move(each));
    } else if (first.empty()) {
      first =
          "measurements[" + std::to_string(n) + "]." + fault + ", so that measurement is left out";
    }
  }
  *measurements = std::move(kept);
  return first;
}

// Of the channels in a configuration or a status.
template <class Message>
ChannelOrder OrderOf(const Message& message) {
  ChannelOrder order;
  for (const auto& each : message.channels()) order.emplace_back(each.id());
  return order;
}

// With the values in the server's order, and without the users that it does not have.
inline void WriteAligned(const std::vector<Measurement>& measurements,
                         const ChannelOrder& own_order, const ChannelOrder& server_order,
                         const Ids& user_ids, v1::Report* report) {
  std::vector<size_t> places;
  if (own_order != server_order) {
    for (const std::string& id : server_order) {
      places.push_back(std::find(own_order.begin(), own_order.end(), id) - own_order.begin());
    }
  }
  for (const auto& [user_id, values] : measurements) {
    if (!user_ids.count(user_id) || server_order.empty()) continue;
    v1::Measurement& added = *report->add_measurements();
    added.set_user_id(user_id);
    if (places.empty() || values.size() == 1) {
      added.mutable_signal_db()->Add(values.begin(), values.end());
    } else {
      for (const size_t m : places) added.add_signal_db(m < values.size() ? values[m] : NAN);
    }
  }
}

}  // namespace aoisched
