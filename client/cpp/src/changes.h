// The update that turns one configuration into another.
#pragma once

#include <cstring>
#include <random>
#include <utility>

#include "messages.h"

namespace aoisched {

// By their bytes, so that a NaN equals itself.
inline bool Same(const google::protobuf::Message& a, const google::protobuf::Message& b) {
  return a.SerializeAsString() == b.SerializeAsString();
}

template <class Members, class Names>
void Compare(const Members& before, const Members& after, Members* changed, Names* gone) {
  std::unordered_map<std::string_view, const google::protobuf::Message*> known;
  for (const auto& member : before) known[member.id()] = &member;
  for (const auto& member : after) {
    const auto found = known.find(member.id());
    if (found == known.end() || !Same(*found->second, member)) *changed->Add() = member;
  }
  const Ids staying = IdsIn(after);
  for (const auto& member : before) {
    if (!staying.count(member.id())) *gone->Add() = member.id();
  }
}

// Those who stay keep their places, whatever their order in `after`. A change keeps its request id
// from try to try, so that a delayed one cannot undo a later change.
inline std::optional<Change> Between(const v1::AccessPoint& before, const v1::AccessPoint& after) {
  Change change;
  Compare(before.users(), after.users(), change.mutable_users(), change.mutable_remove_user_ids());
  Compare(before.channels(), after.channels(), change.mutable_channels(),
          change.mutable_remove_channel_ids());
  if (!Same(before.policy(), after.policy())) *change.mutable_policy() = after.policy();
  if (before.max_transmissions() != after.max_transmissions()) {
    change.set_max_transmissions(after.max_transmissions());
  }
  const double old_seconds = before.epoch_seconds(), seconds = after.epoch_seconds();
  if (std::memcmp(&old_seconds, &seconds, sizeof seconds)) change.set_epoch_seconds(seconds);
  if (!change.ByteSizeLong()) return std::nullopt;
  std::random_device random;
  change.set_request_id(std::to_string(random()) + "-" + std::to_string(random()));
  change.set_access_point_id(after.id());
  return change;
}

template <class Members, class Names>
void Merge(const Members& changed, const Names& gone, Members* members) {
  Members all = std::exchange(*members, {});
  all.MergeFrom(changed);
  const Ids leaving(gone.begin(), gone.end());
  std::unordered_map<std::string, int> places;
  for (auto& member : all) {
    if (leaving.count(member.id())) continue;
    const auto [place, is_new] = places.emplace(member.id(), members->size());
    (is_new ? members->Add() : members->Mutable(place->second))->Swap(&member);
  }
}

inline v1::AccessPoint Applied(const Change& change, v1::AccessPoint to) {
  Merge(change.users(), change.remove_user_ids(), to.mutable_users());
  Merge(change.channels(), change.remove_channel_ids(), to.mutable_channels());
  if (change.has_policy()) *to.mutable_policy() = change.policy();
  if (change.has_max_transmissions()) to.set_max_transmissions(change.max_transmissions());
  if (change.has_epoch_seconds()) to.set_epoch_seconds(change.epoch_seconds());
  return to;
}

}  // namespace aoisched
