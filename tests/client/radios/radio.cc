// A radio loop on the C++ driver. radio.py explains it.

#include <aoisched/driver.h>

#include <atomic>
#include <iostream>
#include <sstream>
#include <thread>

using namespace aoisched;
using namespace std::chrono;
using Ids = std::vector<std::string>;

constexpr int kModulus = 101;

void Run(const char* addresses, const char* id, int period, int frame, int lead, int users,
         int channels, int last) {
  std::atomic<int64_t> epochs = 0, transmissions = 0, longest = 0;
  std::atomic<bool> spoilt = false, ended = false;
  Connection connection{Ids()};
  std::istringstream listed(addresses);
  for (std::string each; std::getline(listed, each, ',');) connection.addresses.push_back(each);
  AccessPoint whole{id};
  for (int n = 0; n < users; ++n) {
    whole.users.push_back({std::to_string(n), {}});
    for (int age = 1; age <= 50; ++age)
      whole.users.back().holding_costs.push_back((1 + n % 3) * age);
  }
  for (int m = 0; m < channels; ++m) whole.channels.push_back({std::to_string(m), 0.5});
  Options options;
  options.frame = frame;
  if (lead) options.lead = lead;
  options.modulus = kModulus;
  options.lock_step = !period;
  options.reset = last > 0;
  Driver driver(connection, whole, options);

  const auto show = [&] {
    const Statistics own = driver.statistics();
    std::cout << epochs << " " << transmissions << " " << longest << " " << own.fallback_epochs
              << " " << own.dropped_reports << " " << own.queued_reports << " " << own.lead << " "
              << own.error << std::endl;
  };
  driver.Prepare(0, 30s);
  std::thread listener([&] {
    for (std::string line; !last && std::getline(std::cin, line); show()) {
      if (line == "spoil") spoilt = true;
    }
    ended = !last;
  });
  listener.detach();
  for (auto due = steady_clock::now(); !ended && (epochs < last || !last); due += period * 1us) {
    std::this_thread::sleep_until(due);
    const auto started = steady_clock::now();
    if (epochs == 40 || epochs == 80) {
      AccessPoint changed = whole;
      if (epochs == 40) changed.users.erase(changed.users.begin());
      driver.Update(changed);
    }
    if (epochs == 50 || epochs == 70)
      driver.SetUnavailable(Ids(epochs == 50, "1"), Ids(epochs == 50, "0"));
    std::vector<Outcome> outcomes;
    for (const auto& [user_id, channel_id, index] : driver.Assignments(epochs % kModulus)) {
      const bool heard = (epochs * 7 + std::stoi(user_id) * 3) % 11 > 1;
      const int64_t age = heard && user_id == "2" && users < 10 ? epochs % 4 : 0;
      outcomes.push_back({user_id, channel_id, heard ? Result::kDelivered : Result::kLost, age});
    }
    if (spoilt.exchange(false)) {
      outcomes = {{"stranger", "0", Result::kDelivered}};
    } else {
      transmissions += outcomes.size();
    }
    driver.Report(epochs++ % kModulus, std::move(outcomes));
    longest = std::max<int64_t>(longest, (steady_clock::now() - started) / 1us);
  }
  if (!driver.Close()) throw Error(driver.statistics().error);
  show();
}

int main(int, char** argv) {
  try {
    const auto number = [&](int at) { return std::stoi(argv[at]); };
    Run(argv[1], argv[2], number(3), number(4), number(5), number(6), number(7), number(8));
  } catch (const Error& error) {
    std::cerr << error.what() << "\n";
    return 1;
  }
}
