// Between the library's values and protobuf messages.
#pragma once

#include "aoisched/v1/scheduler.pb.h"
#include "changes.h"

namespace aoisched {

v1::AccessPoint Message(const AccessPoint& access_point);
// Each has a request id of its own.
v1::UpdateAccessPointRequest Message(const std::string& access_point_id, const Change& change);
void Write(const std::vector<Outcome>& outcomes, v1::Report* report);
void Write(const std::vector<Measurement>& measurements, v1::Report* report);

AccessPoint Read(const v1::AccessPoint& message);
std::vector<Assignment> Read(const v1::Decision& decision);

}  // namespace aoisched
