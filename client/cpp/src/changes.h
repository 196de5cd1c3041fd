// The update that turns one configuration into another.
#pragma once

#include "aoisched/values.h"

namespace aoisched {

struct Change {
  // Those who stay keep their places, whatever their order in `after`.
  static Change Between(const AccessPoint& before, const AccessPoint& after);

  explicit operator bool() const;
  AccessPoint AppliedTo(AccessPoint before) const;

  std::vector<User> users;
  std::vector<Channel> channels;
  std::vector<std::string> remove_user_ids, remove_channel_ids;
  std::optional<Policy> policy;
  std::optional<int> max_transmissions;
  std::optional<double> epoch_seconds;
};

// Throws unless all its text is UTF-8. The scheduler could not even read such a call to refuse it.
void CheckText(const AccessPoint& access_point);

}  // namespace aoisched
