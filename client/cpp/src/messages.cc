#include "messages.h"

#include <map>
#include <random>

namespace aoisched {
namespace {

template <class Members, class Ids>
void Compare(const Members& before, const Members& after, Members* changed, Ids* gone) {
  std::map<std::string, std::string> left;
  for (const auto& member : before) left[member.id()] = member.SerializeAsString();
  for (const auto& member : after) {
    if (left[member.id()] != member.SerializeAsString()) *changed->Add() = member;
    left.erase(member.id());
  }
  for (const auto& entry : left) *gone->Add() = entry.first;
}

}  // namespace

v1::AccessPoint Message(const AccessPoint& access_point) {
  v1::AccessPoint message;
  message.set_id(access_point.id);
  message.set_max_transmissions(access_point.max_transmissions);
  for (const User& user : access_point.users) {
    v1::User* added = message.add_users();
    added->set_id(user.id);
    added->set_max_grant_share(user.max_grant_share);
    added->mutable_holding_costs()->Add(user.holding_costs.begin(), user.holding_costs.end());
  }
  for (const Channel& channel : access_point.channels) {
    v1::Channel* added = message.add_channels();
    added->set_id(channel.id);
    added->set_transmission_cost(channel.transmission_cost);
    if (channel.known_success_rate) added->set_known_success_rate(*channel.known_success_rate);
  }
  v1::Policy* policy = message.mutable_policy();
  policy->set_name(access_point.policy.name);
  policy->set_estimator(access_point.policy.estimator);
  policy->set_ucb_sigma(access_point.policy.ucb_sigma);
  policy->set_half_life_epochs(access_point.policy.half_life_epochs);
  return message;
}

void Write(const std::vector<Outcome>& outcomes, v1::Report* report) {
  for (const Outcome& outcome : outcomes) {
    v1::Outcome* added = report->add_outcomes();
    added->set_user_id(outcome.user_id);
    added->set_channel_id(outcome.channel_id);
    added->set_result(static_cast<v1::Result>(outcome.result));
    added->set_sample_age_epochs(outcome.sample_age_epochs);
  }
}

v1::UpdateAccessPointRequest Difference(const v1::AccessPoint& before,
                                        const v1::AccessPoint& after) {
  v1::UpdateAccessPointRequest update;
  Compare(before.users(), after.users(), update.mutable_users(), update.mutable_remove_user_ids());
  Compare(before.channels(), after.channels(), update.mutable_channels(),
          update.mutable_remove_channel_ids());
  if (before.policy().SerializeAsString() != after.policy().SerializeAsString()) {
    *update.mutable_policy() = after.policy();
  }
  if (before.max_transmissions() != after.max_transmissions()) {
    update.set_max_transmissions(after.max_transmissions());
  }
  if (update.ByteSizeLong()) {
    std::random_device random;
    update.set_access_point_id(after.id());
    update.set_request_id(std::to_string(random()) + "-" + std::to_string(random()));
  }
  return update;
}

}  // namespace aoisched
