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
  void Configure(const std::vector<User>& users);
  // Those to whom the fallback must give nothing. Without a tick, all that have a budget.
  Ids Spent(std::optional<int64_t> tick);
  // False if that would break the promise. A repeat costs nothing.
  bool Grant(const std::string& id, int64_t tick);
  // Enters all up to this tick, which had these transmissions, granted or not.
  void Settle(int64_t tick, const std::vector<Outcome>& outcomes = {});

 private:
  struct Account {
    // The first slot of all may have been a glitch.
    void StartBy(int64_t tick);
    bool Fits(int64_t tick, bool is_planned);

    Bucket full, empty{0, INT64_MAX, 0};
    // Grants that may yet have others put before them, since slots are asked in any order.
    std::set<int64_t> ahead;
  };

  std::unordered_map<std::string, Account> accounts_;
  Ids unsettled_;
};

}  // namespace aoisched
