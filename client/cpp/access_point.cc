// An access point's epoch loop, with a deadline and a fallback. docs/integration.md explains it.
//
//   access_point HOST:PORT EPOCHS [EPOCH_MS]
//
// AOISCHED_TLS_CA and AOISCHED_TOKEN_FILE name the files of its credentials, if it needs any.

#include <grpcpp/grpcpp.h>

#include <chrono>
#include <cstdlib>
#include <deque>
#include <fstream>
#include <iostream>
#include <random>
#include <string>
#include <thread>
#include <vector>

#include "aoisched/v1/scheduler.grpc.pb.h"

namespace {

namespace pb = aoisched::v1;
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using Stub = pb::SchedulerService::Stub;

constexpr char kId[] = "firmware";
constexpr int kDefaultEpochMs = 10;
constexpr int kDecisionPercent = 40;  // Of an epoch: how long the radio can wait for a decision.
constexpr size_t kMostUnsent = 4096;
const std::vector<std::string> kUsers = {"pump", "valve", "fan"};
const std::vector<std::string> kChannels = {"11", "16"};

// Stands in for the radio.
bool Transmit(const std::string& /*user*/, const std::string& channel) {
  static std::mt19937 noise;
  return std::bernoulli_distribution(channel == "11" ? 0.9 : 0.6)(noise);
}

// Round robin, which needs to know nothing.
pb::ScheduleResponse Fallback(int64_t epoch) {
  pb::ScheduleResponse decision;
  for (size_t m = 0; m < kChannels.size(); ++m) {
    auto* assignment = decision.add_assignments();
    assignment->set_user_id(kUsers[(epoch + m) % kUsers.size()]);
    assignment->set_channel_id(kChannels[m]);
  }
  return decision;
}

// The file that a variable names, up to `end`; empty if the variable is not set.
std::string FileIn(const char* variable, char end) {
  const char* path = std::getenv(variable);
  std::string text;
  if (path && !std::getline(std::ifstream(path), text, end)) {
    std::cerr << variable << ": cannot read " << path << "\n";
    std::exit(2);
  }
  return text.substr(0, text.find_last_not_of("\r\n ") + 1);
}

class Scheduler {
 public:
  explicit Scheduler(const std::string& address) : token_(FileIn("AOISCHED_TOKEN_FILE", '\n')) {
    grpc::ChannelArguments arguments;
    arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
    arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
    arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 500);
    const std::string ca = FileIn("AOISCHED_TLS_CA", '\0');
    const auto credentials =
        ca.empty() ? grpc::InsecureChannelCredentials() : grpc::SslCredentials({ca, "", ""});
    stub_ = pb::SchedulerService::NewStub(grpc::CreateCustomChannel(address, credentials, arguments));
  }

  // False if there was no answer in time; such a call is safe to repeat. A refusal ends the program.
  template <class Request, class Response>
  bool Call(grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&, Response*),
            const Request& request, Response* response, Clock::time_point deadline) {
    grpc::ClientContext context;
    context.set_deadline(std::chrono::system_clock::now() + (deadline - Clock::now()));
    context.set_wait_for_ready(true);
    context.AddMetadata("aoisched-access-point", kId);
    if (!token_.empty()) context.AddMetadata("authorization", "Bearer " + token_);
    const grpc::Status status = (*stub_.*method)(&context, request, response);
    switch (status.error_code()) {
      case grpc::OK:
        return true;
      case grpc::DEADLINE_EXCEEDED:
      case grpc::UNAVAILABLE:
      case grpc::RESOURCE_EXHAUSTED:
        return false;
      default:
        std::cerr << "refused: " << status.error_message() << "\n";
        std::exit(1);
    }
  }

  // Safe at every boot. Returns the first epoch that is not closed, or 0 without an answer.
  int64_t Register() {
    pb::CreateAccessPointRequest create;
    auto* self = create.mutable_access_point();
    self->set_id(kId);
    for (const auto& id : kUsers) {
      auto* user = self->add_users();
      user->set_id(id);
      for (double cost : {1, 2, 4, 8, 16}) user->add_holding_costs(cost);
    }
    for (const auto& id : kChannels) self->add_channels()->set_id(id);
    pb::GetAccessPointRequest get;
    get.set_access_point_id(kId);
    get.set_status_only(true);
    pb::CreateAccessPointResponse created;
    pb::GetAccessPointResponse found;
    const auto deadline = Clock::now() + 10s;
    if (!Call(&Stub::CreateAccessPoint, create, &created, deadline)) return 0;
    return Call(&Stub::GetAccessPoint, get, &found, deadline) ? found.status().epoch() : 0;
  }

  // Oldest first, so that no epoch is closed before its report. True if none is left.
  bool Send(std::deque<pb::ReportOutcomeRequest>& reports, Clock::time_point deadline) {
    pb::ReportOutcomeResponse cost;
    while (!reports.empty() && Call(&Stub::ReportOutcome, reports.front(), &cost, deadline)) {
      reports.pop_front();
    }
    return reports.empty();
  }

 private:
  const std::string token_;
  std::unique_ptr<Stub> stub_;
};

}  // namespace

int main(int argc, char** argv) {
  const int64_t epochs = argc == 3 || argc == 4 ? std::atoll(argv[2]) : 0;
  const Clock::duration length = 1ms * (argc == 4 ? std::atoi(argv[3]) : kDefaultEpochMs);
  if (epochs <= 0 || length <= 0ms) {
    std::cerr << "usage: access_point HOST:PORT EPOCHS [EPOCH_MS]\n";
    return 2;
  }
  Scheduler scheduler(argv[1]);
  const int64_t first = scheduler.Register();
  if (first == 0) {
    std::cerr << "no answer from " << argv[1] << "\n";
    return 1;
  }

  std::deque<pb::ReportOutcomeRequest> unsent;
  int64_t fallbacks = 0, transmissions = 0;
  auto start = Clock::now();
  for (int64_t epoch = first; epoch < first + epochs; ++epoch, start += length) {
    std::this_thread::sleep_until(start);
    pb::ScheduleRequest question;
    question.set_access_point_id(kId);
    question.set_epoch(epoch);
    pb::ScheduleResponse decision;
    const auto deadline = start + length * kDecisionPercent / 100;
    if (!scheduler.Send(unsent, deadline) ||
        !scheduler.Call(&Stub::Schedule, question, &decision, deadline)) {
      decision = Fallback(epoch);
      ++fallbacks;
    }

    if (unsent.size() == kMostUnsent) unsent.pop_front();
    auto& report = unsent.emplace_back();
    report.set_access_point_id(kId);
    report.set_epoch(epoch);
    for (const auto& assignment : decision.assignments()) {
      const bool delivered = Transmit(assignment.user_id(), assignment.channel_id());
      auto* outcome = report.add_outcomes();
      outcome->set_user_id(assignment.user_id());
      outcome->set_channel_id(assignment.channel_id());
      outcome->set_result(delivered ? pb::RESULT_DELIVERED : pb::RESULT_LOST);
      ++transmissions;
    }
    scheduler.Send(unsent, start + length);
  }

  const bool all_sent = scheduler.Send(unsent, Clock::now() + 20s);
  std::cout << epochs << " epochs from " << first << ", " << fallbacks << " on the fallback, "
            << transmissions << " transmissions, " << unsent.size() << " reports unsent\n";
  return all_sent ? 0 : 1;
}
