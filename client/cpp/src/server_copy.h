// The configuration that the server should have, and the signs that another caller changed it.
#pragma once

#include "calls.h"
#include "measurements.h"

namespace aoisched {

class ServerCopy {
 public:
  explicit ServerCopy(v1::AccessPoint first) { Adopt(std::move(first)); }

  void Adopt(v1::AccessPoint next) {
    access_point = std::move(next);
    users = std::make_shared<const Ids>(IdsIn(access_point.users()));
    channels = IdsIn(access_point.channels());
    if (past_users.size() > kMostRemembered) past_users.clear();
    if (past_channels.size() > kMostRemembered) past_channels.clear();
    past_users.insert(users->begin(), users->end());
    past_channels.insert(channels.begin(), channels.end());
    RestartWatch();
  }

  // The ids that only the server has, or only the driver.
  std::set<std::string> Strangers(const v1::AccessPointStatus& status) const {
    std::set<std::string> strangers;
    const auto compare = [&](const auto& theirs, Ids own) {
      for (const auto& each : theirs) {
        if (!own.erase(each.id())) strangers.emplace(each.id());
      }
      strangers.insert(own.begin(), own.end());
    };
    compare(status.users(), *users);
    compare(status.channels(), channels);
    return strangers;
  }

  // Whether these plans grant a stranger, or a member has gone long without a grant.
  bool SeemsChanged(const Reply& reply) {
    bool is_suspect = false;
    for (const std::string& id : reply.granted_users) {
      is_suspect |= !unseen_.users.erase(id) && !users->count(id);
    }
    for (const std::string& id : reply.granted_channels) {
      is_suspect |= !unseen_.channels.erase(id) && !channels.count(id);
    }
    plans_ += !reply.plans.empty();
    epochs_ += reply.plans.size();
    if (plans_ >= kPlansToDoubt && epochs_ >= kEpochsToDoubt) {
      is_suspect |= bool(unseen_);
      RestartWatch();
    }
    return is_suspect;
  }

  v1::AccessPoint access_point;
  std::shared_ptr<const Ids> users;
  Ids channels;
  // All that the server has had, up to a limit.
  Ids past_users, past_channels;
  // As of the server's latest status.
  ChannelOrder channel_order;

 private:
  // A member that has had no grant in so many plans and epochs may have been removed by another.
  static constexpr int64_t kPlansToDoubt = 16, kEpochsToDoubt = 500;
  static constexpr size_t kMostRemembered = 16'384;

  void RestartWatch() {
    unseen_ = {*users, channels};
    plans_ = epochs_ = 0;
  }

  Absent unseen_;
  int64_t plans_ = 0, epochs_ = 0;
};

}  // namespace aoisched
