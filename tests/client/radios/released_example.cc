// An access point's whole epoch loop. docs/integration.md explains it.
//
//   access_point HOST:PORT EPOCHS [EPOCH_MS]
//
// AOISCHED_TLS_CA and AOISCHED_TOKEN_FILE name the files of its credentials, if it needs any.

#include <aoisched/driver.h>

#include <cstdlib>
#include <fstream>
#include <iostream>
#include <random>
#include <thread>

namespace {

using namespace std::chrono_literals;

// Stands in for the radio.
std::vector<aoisched::Outcome> Transmit(const std::vector<aoisched::Assignment>& assignments) {
  static std::mt19937 noise;
  std::vector<aoisched::Outcome> outcomes;
  for (const auto& [user_id, channel_id, index] : assignments) {
    const bool arrived = std::bernoulli_distribution(channel_id == "11" ? 0.9 : 0.6)(noise);
    const auto result = arrived ? aoisched::Result::kDelivered : aoisched::Result::kLost;
    outcomes.push_back({user_id, channel_id, result});
  }
  return outcomes;
}

aoisched::Connection ConnectionTo(const std::string& address) {
  aoisched::Connection connection{{address}};
  if (const char* ca = std::getenv("AOISCHED_TLS_CA")) connection.tls = aoisched::Tls{ca};
  const char* path = std::getenv("AOISCHED_TOKEN_FILE");
  if (path && !(std::ifstream(path) >> connection.token)) {
    throw aoisched::Error(std::string("AOISCHED_TOKEN_FILE: cannot read ") + path);
  }
  return connection;
}

int Run(const std::string& address, int64_t epochs, std::chrono::milliseconds length) {
  const std::vector<double> costs = {1, 2, 4, 8, 16};
  const aoisched::AccessPoint self{
      "firmware", {{"pump", costs}, {"valve", costs}, {"fan", costs}}, {{"11"}, {"16"}}};
  aoisched::Driver driver(ConnectionTo(address), self);
  if (!driver.Prepare(0, 10s)) throw aoisched::Error(driver.statistics().error);

  size_t transmissions = 0;
  auto start = std::chrono::steady_clock::now();
  for (int64_t slot = 0; slot < epochs; ++slot, start += length) {
    std::this_thread::sleep_until(start);
    const auto outcomes = Transmit(driver.Assignments(slot));
    driver.Report(slot, outcomes);
    transmissions += outcomes.size();
  }

  const bool all_sent = driver.Close(20s);
  const aoisched::Statistics end = driver.statistics();
  std::cout << epochs << " epochs from " << end.first_epoch << ", " << end.fallback_epochs
            << " on the fallback, " << transmissions << " transmissions, " << end.queued_reports
            << " reports unsent\n";
  return all_sent ? 0 : 1;
}

}  // namespace

int main(int argc, char** argv) {
  const int64_t epochs = argc == 3 || argc == 4 ? std::atoll(argv[2]) : 0;
  const auto length = 1ms * (argc == 4 ? std::atoi(argv[3]) : 10);
  if (epochs <= 0 || length <= 0ms) {
    std::cerr << "usage: access_point HOST:PORT EPOCHS [EPOCH_MS]\n";
    return 2;
  }
  try {
    return Run(argv[1], epochs, length);
  } catch (const aoisched::Error& error) {
    std::cerr << error.what() << "\n";
    return 1;
  }
}
