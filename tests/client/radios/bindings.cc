// Structured bindings as a program written for an earlier release has them. Each later field of
// these values must leave them as they are.
#include <aoisched/driver.h>

#include <iostream>

int main() {
  aoisched::AccessPoint hall{"hall", {{"pump", {1, 2}, 0.5}}, {{"11", 0.25, 0.75}}, {"priced"}, 3};
  auto& [id, users, channels, policy, max_transmissions] = hall;
  max_transmissions = 4;
  auto [copied_id, copied_costs, copied_share] = users[0];
  copied_id = "a copy";
  std::cout << id << " " << policy.name << " " << hall.max_transmissions;
  for (const auto& [user_id, costs, share] : users) {
    std::cout << " " << user_id << " " << costs[1] << " " << share;
  }
  const auto [channel_id, cost, rate] = aoisched::Channel(channels[0]);
  std::cout << " " << channel_id << " " << cost << " " << *rate;
}
