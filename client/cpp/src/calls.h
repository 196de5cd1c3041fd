// What passes between a session and its shell: a request, and then a reply or a failure.
#pragma once

#include <grpcpp/support/status_code_enum.h>

#include <variant>

#include "messages.h"

namespace aoisched {

using Request = std::variant<v1::DeleteAccessPointRequest, v1::CreateAccessPointRequest,
                             v1::GetAccessPointRequest, Change, v1::PlanRequest>;

// The parts of a response that a session reads. A shell makes it before it takes its mutex.
struct Reply {
  explicit Reply(const google::protobuf::Message&) {}
  explicit Reply(const v1::UpdateAccessPointResponse& response) : status(response.status()) {}
  explicit Reply(const v1::GetAccessPointResponse& response)
      : access_point(response.access_point()), status(response.status()) {}
  explicit Reply(const v1::PlanResponse& response) {
    for (const v1::Decision& each : response.decisions()) {
      for (const Assignment& grant : plans.emplace_back(Read(each))) {
        granted_users.insert(grant.user_id);
        granted_channels.insert(grant.channel_id);
      }
    }
  }

  v1::AccessPoint access_point;
  v1::AccessPointStatus status;
  std::vector<Grants> plans;
  Ids granted_users, granted_channels;
};

// Whatever stands for "no answer" has the code UNAVAILABLE.
struct Failure {
  // gRPC itself refuses a call that is too large, and gives no reason code.
  bool LacksMemory() const {
    return code == grpc::RESOURCE_EXHAUSTED &&
           (reason == "CAPACITY_EXCEEDED" || reason == "OUT_OF_MEMORY" ||
            message.find("larger than max") != std::string::npos);
  }
  // Waiting may mend an outage, an overload or a full disk, but not a lack of memory.
  bool MayPass() const {
    return code == grpc::UNAVAILABLE || (code == grpc::RESOURCE_EXHAUSTED && !LacksMemory());
  }
  bool IsConflict() const { return code == grpc::ABORTED || code == grpc::ALREADY_EXISTS; }

  grpc::StatusCode code = grpc::UNKNOWN;
  std::string message = {};
  // The server's word for why, if it gave one.
  std::string reason = {};
  // Set if the server seems to have too much to do: to the seconds that it asked for, or 0.
  std::optional<double> stay_away = {};
};

}  // namespace aoisched
