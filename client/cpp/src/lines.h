// Where a call goes, with which credentials, and where the next goes if it got no answer.
#pragma once

#include <grpcpp/grpcpp.h>

#include <condition_variable>
#include <mutex>

#include "aoisched/driver.h"
#include "aoisched/v1/scheduler.grpc.pb.h"
#include "calls.h"

namespace aoisched {

// One thread makes the calls, and any may `Stop` them.
class Lines {
 public:
  Lines(const Connection& connection, const std::string& access_point_id);

  // Each address gets one try. Throws a Failure.
  Reply Call(const Request& request);
  void Pause(Driver::Seconds length);
  // Cancels the call under way, and all later ones.
  void Stop();
  bool IsStopped();

 private:
  using Stub = v1::SchedulerService::Stub;
  struct Line {
    std::string address;
    std::shared_ptr<grpc::Channel> channel;
    std::unique_ptr<Stub> stub;
    std::chrono::steady_clock::time_point kept_until;
  };
  using Attempt = std::function<grpc::Status(Stub&, grpc::ClientContext*)>;

  Line Dial(const std::string& address) const;
  template <class Given, class Response>
  Reply Send(grpc::Status (Stub::*method)(grpc::ClientContext*, const Given&, Response*),
             const Given& request);
  std::optional<Failure> TryOnce(const Attempt& attempt);

  std::shared_ptr<grpc::ChannelCredentials> credentials_;
  std::vector<Line> lines_;
  size_t current_ = 0;
  std::vector<std::pair<std::string, std::string>> metadata_;
  std::mutex mutex_;
  std::condition_variable stopping_;
  grpc::ClientContext* under_way_ = nullptr;
  bool is_stopped_ = false;
};

}  // namespace aoisched
