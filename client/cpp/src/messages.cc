#include "messages.h"

#include <random>

namespace aoisched {
namespace {

template <class Whole, class Target>
void WriteMembers(const Whole& whole, Target* target) {
  for (const User& user : whole.users) {
    v1::User* added = target->add_users();
    added->set_id(user.id);
    added->mutable_holding_costs()->Add(user.holding_costs.begin(), user.holding_costs.end());
    added->set_max_grant_share(user.max_grant_share);
    if (user.target) {
      v1::AgeTarget* message = added->mutable_target();
      message->set_max_age_epochs(user.target->max_age_epochs);
      message->set_late_share(user.target->late_share);
      message->set_mean_age_epochs(user.target->mean_age_epochs);
    }
  }
  for (const Channel& channel : whole.channels) {
    v1::Channel* added = target->add_channels();
    added->set_id(channel.id);
    added->set_transmission_cost(channel.transmission_cost);
    if (channel.known_success_rate) added->set_known_success_rate(*channel.known_success_rate);
    added->mutable_blocks()->Add(channel.blocks.begin(), channel.blocks.end());
  }
}

void WritePolicy(const Policy& policy, v1::Policy* message) {
  message->set_name(policy.name);
  message->set_estimator(policy.estimator);
  message->set_ucb_sigma(policy.ucb_sigma);
  message->set_half_life_epochs(policy.half_life_epochs);
}

}  // namespace

v1::AccessPoint Message(const AccessPoint& access_point) {
  v1::AccessPoint message;
  message.set_id(access_point.id);
  message.set_max_transmissions(access_point.max_transmissions);
  message.set_epoch_seconds(access_point.epoch_seconds);
  WriteMembers(access_point, &message);
  WritePolicy(access_point.policy, message.mutable_policy());
  return message;
}

v1::UpdateAccessPointRequest Message(const std::string& access_point_id, const Change& change) {
  v1::UpdateAccessPointRequest update;
  update.set_access_point_id(access_point_id);
  WriteMembers(change, &update);
  for (const std::string& id : change.remove_user_ids) update.add_remove_user_ids(id);
  for (const std::string& id : change.remove_channel_ids) update.add_remove_channel_ids(id);
  if (change.policy) WritePolicy(*change.policy, update.mutable_policy());
  if (change.max_transmissions) update.set_max_transmissions(*change.max_transmissions);
  if (change.epoch_seconds) update.set_epoch_seconds(*change.epoch_seconds);
  std::random_device random;
  update.set_request_id(std::to_string(random()) + "-" + std::to_string(random()));
  return update;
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

void Write(const std::vector<Measurement>& measurements, v1::Report* report) {
  for (const auto& [user_id, signal_db] : measurements) {
    v1::Measurement* added = report->add_measurements();
    added->set_user_id(user_id);
    added->mutable_signal_db()->Add(signal_db.begin(), signal_db.end());
  }
}

AccessPoint Read(const v1::AccessPoint& message) {
  const v1::Policy& policy = message.policy();
  AccessPoint read{message.id()};
  read.policy = {policy.name(), policy.estimator(), policy.ucb_sigma(), policy.half_life_epochs()};
  read.max_transmissions = message.max_transmissions();
  read.epoch_seconds = message.epoch_seconds();
  for (const v1::User& user : message.users()) {
    const auto& costs = user.holding_costs();
    read.users.push_back({user.id(), {costs.begin(), costs.end()}, user.max_grant_share()});
    if (user.has_target()) {
      const v1::AgeTarget& own = user.target();
      read.users.back().target = {own.max_age_epochs(), own.late_share(), own.mean_age_epochs()};
    }
  }
  for (const v1::Channel& channel : message.channels()) {
    Channel& added = read.channels.emplace_back(Channel{channel.id(), channel.transmission_cost()});
    if (channel.has_known_success_rate()) added.known_success_rate = channel.known_success_rate();
    added.blocks.assign(channel.blocks().begin(), channel.blocks().end());
  }
  return read;
}

std::vector<Assignment> Read(const v1::Decision& decision) {
  std::vector<Assignment> grants;
  grants.reserve(decision.assignments_size());
  for (const v1::Assignment& each : decision.assignments()) {
    grants.push_back({each.user_id(), each.channel_id(), each.index()});
  }
  return grants;
}

}  // namespace aoisched
