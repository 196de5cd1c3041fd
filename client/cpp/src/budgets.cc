#include "budgets.h"

namespace aoisched {

void Budgets::Account::StartBy(int64_t tick) {
  full.tick = std::min(full.tick, tick);
  empty.tick = std::min(empty.tick, tick);
}

bool Budgets::Account::Fits(int64_t tick, bool is_planned) {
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

void Budgets::Configure(const std::vector<User>& users) {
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

Ids Budgets::Spent(std::optional<int64_t> tick) {
  Ids spent;
  for (auto& [id, account] : accounts_) {
    if (!tick || !account.Fits(*tick, false)) spent.insert(id);
  }
  return spent;
}

bool Budgets::Grant(const std::string& id, int64_t tick) {
  const auto found = accounts_.find(id);
  if (found == accounts_.end() || found->second.ahead.count(tick)) return true;
  if (!found->second.Fits(tick, true)) return false;
  found->second.ahead.insert(tick);
  unsettled_.insert(id);
  return true;
}

void Budgets::Settle(int64_t tick, const std::vector<Outcome>& outcomes) {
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

}  // namespace aoisched
