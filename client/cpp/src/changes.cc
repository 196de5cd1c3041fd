#include "changes.h"

#include <algorithm>
#include <cmath>

#include "absences.h"

namespace aoisched {
namespace {

bool SameNumber(double a, double b) { return a == b || (std::isnan(a) && std::isnan(b)); }

bool Same(const std::optional<AgeTarget>& a, const std::optional<AgeTarget>& b) {
  if (!a || !b) return !a && !b;
  return a->max_age_epochs == b->max_age_epochs && SameNumber(a->late_share, b->late_share) &&
         SameNumber(a->mean_age_epochs, b->mean_age_epochs);
}

bool Same(const User& a, const User& b) {
  const auto &one = a.holding_costs, &other = b.holding_costs;
  return SameNumber(a.max_grant_share, b.max_grant_share) && Same(a.target, b.target) &&
         std::equal(one.begin(), one.end(), other.begin(), other.end(), SameNumber);
}

bool Same(const Channel& a, const Channel& b) {
  const auto &one = a.known_success_rate, &other = b.known_success_rate;
  return SameNumber(a.transmission_cost, b.transmission_cost) && a.blocks == b.blocks &&
         (one && other ? SameNumber(*one, *other) : !one && !other);
}

bool Same(const Policy& a, const Policy& b) {
  return a.name == b.name && a.estimator == b.estimator && SameNumber(a.ucb_sigma, b.ucb_sigma) &&
         SameNumber(a.half_life_epochs, b.half_life_epochs);
}

template <class Member>
void Compare(const std::vector<Member>& before, const std::vector<Member>& after,
             std::vector<Member>* changed, std::vector<std::string>* gone) {
  std::unordered_map<std::string, const Member*> known;
  for (const Member& member : before) known[member.id] = &member;
  for (const Member& member : after) {
    const auto found = known.find(member.id);
    if (found == known.end() || !Same(*found->second, member)) changed->push_back(member);
  }
  const Ids staying = IdsOf(after);
  for (const Member& member : before) {
    if (!staying.count(member.id)) gone->push_back(member.id);
  }
}

template <class Member>
std::vector<Member> Merged(std::vector<Member> members, const std::vector<Member>& changed,
                           const std::vector<std::string>& gone) {
  members.insert(members.end(), changed.begin(), changed.end());
  const Ids leaving(gone.begin(), gone.end());
  std::unordered_map<std::string, size_t> places;
  std::vector<Member> merged;
  for (Member& member : members) {
    if (leaving.count(member.id)) continue;
    const auto [place, is_new] = places.emplace(member.id, merged.size());
    (is_new ? merged.emplace_back() : merged[place->second]) = std::move(member);
  }
  return merged;
}

bool IsUtf8(const std::string& text) {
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

template <class Member>
void CheckIds(const std::string& field, const std::vector<Member>& members) {
  for (size_t n = 0; n < members.size(); ++n) {
    if (!IsUtf8(members[n].id)) throw Error(field + "[" + std::to_string(n) + "].id is not UTF-8");
  }
}

}  // namespace

Change Change::Between(const AccessPoint& before, const AccessPoint& after) {
  Change change;
  Compare(before.users, after.users, &change.users, &change.remove_user_ids);
  Compare(before.channels, after.channels, &change.channels, &change.remove_channel_ids);
  if (!Same(before.policy, after.policy)) change.policy = after.policy;
  if (before.max_transmissions != after.max_transmissions) {
    change.max_transmissions = after.max_transmissions;
  }
  if (!SameNumber(before.epoch_seconds, after.epoch_seconds)) {
    change.epoch_seconds = after.epoch_seconds;
  }
  return change;
}

Change::operator bool() const {
  return policy || max_transmissions || epoch_seconds || !users.empty() || !channels.empty() ||
         !remove_user_ids.empty() || !remove_channel_ids.empty();
}

AccessPoint Change::AppliedTo(AccessPoint before) const {
  return {before.id, Merged(std::move(before.users), users, remove_user_ids),
          Merged(std::move(before.channels), channels, remove_channel_ids),
          policy.value_or(before.policy), max_transmissions.value_or(before.max_transmissions),
          epoch_seconds.value_or(before.epoch_seconds)};
}

void CheckText(const AccessPoint& access_point) {
  if (!IsUtf8(access_point.id)) throw Error("access_point.id is not UTF-8");
  CheckIds("users", access_point.users);
  CheckIds("channels", access_point.channels);
  if (!IsUtf8(access_point.policy.name)) throw Error("policy.name is not UTF-8");
  if (!IsUtf8(access_point.policy.estimator)) throw Error("policy.estimator is not UTF-8");
}

}  // namespace aoisched
