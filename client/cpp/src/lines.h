// Where a call goes, with which credentials, and where the next goes if it got no answer.
#pragma once

#include <grpcpp/grpcpp.h>

#include <condition_variable>
#include <mutex>

#include "aoisched/driver.h"
#include "aoisched/v1/scheduler.grpc.pb.h"

namespace aoisched {

// A call that failed. Whatever stands for "no answer" has the code UNAVAILABLE.
struct Failure {
  // Unlike a full disk or a crowd, that will not pass. gRPC gives no reason for a large call.
  bool IsForWantOfMemory() const {
    return code == grpc::RESOURCE_EXHAUSTED &&
           (reason == "CAPACITY_EXCEEDED" || reason == "OUT_OF_MEMORY" ||
            message.find("larger than max") != std::string::npos);
  }
  bool MayPass() const {
    return code == grpc::UNAVAILABLE || (code == grpc::RESOURCE_EXHAUSTED && !IsForWantOfMemory());
  }

  grpc::StatusCode code = grpc::UNKNOWN;
  std::string message = {};
  // The server's word for why, if it gave one.
  std::string reason = {};
  // Set if the server seems to have too much to do: to the seconds that it asked for, or 0.
  std::optional<double> stay_away = {};
};

// One thread makes the calls, and any may `Stop` them.
class Lines {
 public:
  using Stub = v1::SchedulerService::Stub;

  Lines(const Connection& connection, const std::string& access_point_id);

  // Each address gets one try. Throws a Failure.
  template <class Request, class Response>
  Response Call(grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&, Response*),
                const Request& request) {
    Response response;
    Try([&](Stub& stub, grpc::ClientContext* context) {
      return (stub.*method)(context, request, &response);
    });
    return response;
  }

  void Pause(Driver::Seconds length);
  // Cancels the call under way, and all later ones.
  void Stop();
  bool IsStopped();

 private:
  struct Line {
    std::string address;
    std::shared_ptr<grpc::Channel> channel;
    std::unique_ptr<Stub> stub;
    std::chrono::steady_clock::time_point kept_until;
  };
  using Attempt = std::function<grpc::Status(Stub&, grpc::ClientContext*)>;

  Line Dial(const std::string& address) const;
  void Try(const Attempt& attempt);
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
