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
  grpc::StatusCode code;
  std::string message;
  // Whether it may pass by itself, as a full disk does.
  bool is_passing = false;
};

// One thread makes the calls, and any may `Stop` them.
class Lines {
 public:
  using Stub = v1::SchedulerService::Stub;

  Lines(const Connection& connection, const std::string& access_point_id);

  // Throws a Failure.
  template <class Request, class Response>
  Response Call(grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&, Response*),
                const Request& request) {
    Response response;
    Try([&](Stub& stub, grpc::ClientContext* context) {
      return (stub.*method)(context, request, &response);
    });
    return response;
  }

  // Ends early if a line that was down comes up.
  void Pause(std::chrono::milliseconds length);
  // Cancels the call under way, and all later ones.
  void Stop();

 private:
  struct Line {
    std::string address;
    std::shared_ptr<grpc::Channel> channel;
    std::unique_ptr<Stub> stub;
  };

  void Try(const std::function<grpc::Status(Stub&, grpc::ClientContext*)>& call);

  std::vector<Line> lines_;
  size_t current_ = 0;
  std::vector<std::pair<std::string, std::string>> metadata_;
  std::mutex mutex_;
  std::condition_variable stopping_;
  grpc::ClientContext* under_way_ = nullptr;
  bool is_stopped_ = false;
};

}  // namespace aoisched
