// The promise of max_grant_share: in any n epochs in a row, at most share·n + 8 grants.
#pragma once

#include <algorithm>
#include <set>

#include "absences.h"

namespace aoisched {

inline bool IsLimited(const User& user) {
  return user.max_grant_share > 0 && user.max_grant_share < 1;
}

// It holds up to 8 grants, and fills at the user's share.
struct Bucket {
  static constexpr double kBurst = 8;
  // So that a grant which the scheduler allowed is not lost to another order of rounding.
  static constexpr double kOneGrant = 1 - 1e-9;

  double LevelAt(int64_t when) const {
    return std::min(level + share * std::max<int64_t>(when - tick, 0), kBurst);
  }
  bool Allows(int64_t when) const { return LevelAt(when) >= kOneGrant; }
  void Spend(int64_t when) {
    level = LevelAt(when) - 1;
    tick = std::max(tick, when);
  }

  double share = 0;
  int64_t tick = INT64_MAX;
  double level = kBurst;
};

// A driver's account of all that it hands out, planned or not.
//
// What was spent before the driver started, only the scheduler knows. So a plan may draw on a
// bucket that started full, and the fallback only on one that started empty.
class Budgets {
 public:
  void Configure(const std::vector<User>& users) {
    std::unordered_map<std::string, Account> kept;
    unsettled_.clear();
    for (const User& user : users) {
      if (!IsLimited(user)) continue;
      Account& account = kept[user.id] = accounts_[user.id];
      account.full.share = account.empty.share = user.max_grant_share;
      if (!account.ahead.empty()) unsettled_.insert(user.id);
    }
    accounts_ = std::move(kept);
  }

  // Those to whom the fallback must give nothing. Without a tick, all that have a budget.
  Ids Spent(std::optional<int64_t> tick) {
    Ids spent;
    for (auto& [id, account] : accounts_) {
      if (!tick || !account.Fits(*tick, false)) spent.insert(id);
    }
    return spent;
  }

  // False if that would break the promise. A repeat costs nothing.
  bool Grant(const std::string& id, int64_t tick) {
    const auto found = accounts_.find(id);
    if (found == accounts_.end() || found->second.ahead.count(tick)) return true;
    if (!found->second.Fits(tick, true)) return false;
    found->second.ahead.insert(tick);
    unsettled_.insert(id);
    return true;
  }

  // Enters all up to this tick, which had these transmissions, granted or not.
  void Settle(int64_t tick, const std::vector<Outcome>& outcomes = {}) {
    for (const Outcome& outcome : outcomes) {
      if (const auto found = accounts_.find(outcome.user_id); found != accounts_.end()) {
        found->second.ahead.insert(tick);
        unsettled_.insert(outcome.user_id);
      }
    }
    for (auto id = unsettled_.begin(); id != unsettled_.end();) {
      Account& account = accounts_.at(*id);
      auto& [full, empty, ahead] = account;
      for (; !ahead.empty() && *ahead.begin() <= tick; ahead.erase(ahead.begin())) {
        account.StartBy(*ahead.begin());
        full.Spend(*ahead.begin());
        empty.Spend(*ahead.begin());
        // A grant that a plan allowed shows that the scheduler's bucket was not in debt.
        empty.level = std::max(empty.level, std::min(full.level, 0.0));
      }
      id = ahead.empty() ? unsettled_.erase(id) : std::next(id);
    }
  }

 private:
  struct Account {
    // The first slot of all may have been a glitch.
    void StartBy(int64_t tick) {
      full.tick = std::min(full.tick, tick);
      empty.tick = std::min(empty.tick, tick);
    }

    bool Fits(int64_t tick, bool is_planned) {
      StartBy(tick);
      Bucket trial = is_planned ? full : empty;
      auto next = ahead.begin();
      for (; next != ahead.end() && *next < tick; ++next) trial.Spend(*next);
      if (!trial.Allows(tick)) return false;
      for (trial.Spend(tick); next != ahead.end(); trial.Spend(*next++)) {
        if (!trial.Allows(*next)) return false;
      }
      return true;
    }

    Bucket full, empty{0, INT64_MAX, 0};
    // Grants that may yet have others put before them, since slots are asked in any order.
    std::set<int64_t> ahead;
  };

  std::unordered_map<std::string, Account> accounts_;
  Ids unsettled_;
};

}  // namespace aoisched
