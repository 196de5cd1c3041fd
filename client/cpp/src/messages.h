// Between the library's values and protobuf messages.
#pragma once

#include "absences.h"
#include "aoisched/v1/scheduler.pb.h"

namespace aoisched {

using Change = v1::UpdateAccessPointRequest;

inline bool IsUtf8(const std::string& text) {
  constexpr char32_t kLeast[] = {0, 0x80, 0x800, 0x10000};
  for (size_t at = 0; at < text.size();) {
    const unsigned char lead = text[at++];
    if (lead < 0x80) continue;
    if (lead < 0xC0 || lead > 0xF4) return false;
    const size_t more = 1 + (lead >= 0xE0) + (lead >= 0xF0);
    char32_t point = lead & (0x3F >> more);
    for (size_t n = 0; n < more; ++n) {
      if (at == text.size() || (text[at] & 0xC0) != 0x80) return false;
      point = point << 6 | (text[at++] & 0x3F);
    }
    if (point < kLeast[more] || point > 0x10FFFF || (point & ~0x7FFu) == 0xD800) return false;
  }
  return true;
}

// The scheduler could not even read a call with other text, to refuse it.
inline const std::string& Utf8(const std::string& field, const std::string& text) {
  if (!IsUtf8(text)) throw Error(field + " is not UTF-8");
  return text;
}

inline v1::AccessPoint Message(const AccessPoint& access_point) {
  v1::AccessPoint message;
  message.set_id(Utf8("access_point.id", access_point.id));
  message.set_max_transmissions(access_point.max_transmissions);
  message.set_epoch_seconds(access_point.epoch_seconds);
  for (const User& user : access_point.users) {
    v1::User& added = *message.add_users();
    added.set_id(Utf8("users[" + std::to_string(message.users_size() - 1) + "].id", user.id));
    added.mutable_holding_costs()->Add(user.holding_costs.begin(), user.holding_costs.end());
    added.set_max_grant_share(user.max_grant_share);
    if (!user.target) continue;
    added.mutable_target()->set_max_age_epochs(user.target->max_age_epochs);
    added.mutable_target()->set_late_share(user.target->late_share);
    added.mutable_target()->set_mean_age_epochs(user.target->mean_age_epochs);
  }
  for (const Channel& each : access_point.channels) {
    v1::Channel& added = *message.add_channels();
    added.set_id(Utf8("channels[" + std::to_string(message.channels_size() - 1) + "].id", each.id));
    added.set_transmission_cost(each.transmission_cost);
    if (each.known_success_rate) added.set_known_success_rate(*each.known_success_rate);
    added.mutable_blocks()->Add(each.blocks.begin(), each.blocks.end());
  }
  v1::Policy& policy = *message.mutable_policy();
  policy.set_name(Utf8("policy.name", access_point.policy.name));
  policy.set_estimator(Utf8("policy.estimator", access_point.policy.estimator));
  policy.set_ucb_sigma(access_point.policy.ucb_sigma);
  policy.set_half_life_epochs(access_point.policy.half_life_epochs);
  return message;
}

inline AccessPoint Read(const v1::AccessPoint& message) {
  const v1::Policy& policy = message.policy();
  AccessPoint read{message.id()};
  read.policy = {policy.name(), policy.estimator(), policy.ucb_sigma(), policy.half_life_epochs()};
  read.max_transmissions = message.max_transmissions();
  read.epoch_seconds = message.epoch_seconds();
  for (const v1::User& user : message.users()) {
    const auto& costs = user.holding_costs();
    read.users.push_back({user.id(), {costs.begin(), costs.end()}, user.max_grant_share()});
    if (!user.has_target()) continue;
    const v1::AgeTarget& own = user.target();
    read.users.back().target = {own.max_age_epochs(), own.late_share(), own.mean_age_epochs()};
  }
  for (const v1::Channel& channel : message.channels()) {
    Channel& added = read.channels.emplace_back(Channel{channel.id(), channel.transmission_cost()});
    if (channel.has_known_success_rate()) added.known_success_rate = channel.known_success_rate();
    added.blocks.assign(channel.blocks().begin(), channel.blocks().end());
  }
  return read;
}

inline Grants Read(const v1::Decision& decision) {
  Grants grants;
  grants.reserve(decision.assignments_size());
  for (const v1::Assignment& each : decision.assignments()) {
    grants.push_back({each.user_id(), each.channel_id(), each.index()});
  }
  return grants;
}

inline void Write(const Outcome& outcome, v1::Outcome* message) {
  message->set_user_id(outcome.user_id);
  message->set_channel_id(outcome.channel_id);
  message->set_result(static_cast<v1::Result>(outcome.result));
  message->set_sample_age_epochs(outcome.sample_age_epochs);
}

// Of the users or the channels, in a configuration or a status.
template <class Messages>
Ids IdsIn(const Messages& members) {
  Ids ids;
  for (const auto& member : members) ids.emplace(member.id());
  return ids;
}

}  // namespace aoisched
