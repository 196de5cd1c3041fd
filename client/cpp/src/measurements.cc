#include "measurements.h"

#include <algorithm>
#include <cmath>
#include <sstream>

#include "troubles.h"

namespace aoisched {
namespace {

constexpr double kMostSignal = 1e9;
// In one report, so that it fits a call.
constexpr size_t kMostValues = 1 << 20;

std::string ValueFault(const std::vector<double>& values, size_t channel_count, size_t room) {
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

}  // namespace

std::string KeepSound(std::vector<Measurement>* measurements, size_t channel_count,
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
      first = "measurements[" + std::to_string(n) + "]." + fault +
              ", so that measurement is left out";
    }
  }
  *measurements = std::move(kept);
  return first;
}

std::vector<Measurement> Aligned(const std::vector<Measurement>& measurements,
                                 const ChannelOrder& own_order, const ChannelOrder& server_order,
                                 const Ids& user_ids) {
  std::vector<size_t> places;
  if (own_order != server_order) {
    for (const std::string& id : server_order) {
      places.push_back(std::find(own_order.begin(), own_order.end(), id) - own_order.begin());
    }
  }
  std::vector<Measurement> aligned;
  for (const Measurement& each : measurements) {
    if (!user_ids.count(each.user_id) || server_order.empty()) continue;
    std::vector<double>& values = aligned.emplace_back(each).signal_db;
    if (places.empty() || values.size() == 1) continue;
    values.clear();
    for (const size_t m : places) values.push_back(m < own_order.size() ? each.signal_db[m] : NAN);
  }
  return aligned;
}

}  // namespace aoisched
