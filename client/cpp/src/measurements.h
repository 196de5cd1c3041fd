// A driver's measurements: checked while the caller can be told, and sent in the server's order.
//
// The server keeps a channel in its place when a configuration lists it elsewhere, and it may have
// refused an update. So its order of the channels need not be the caller's.
#pragma once

#include <functional>

#include "absences.h"

namespace aoisched {

using ChannelOrder = std::vector<std::string>;

// Leaves those that the server would take, and returns the first fault, if there is one.
std::string KeepSound(std::vector<Measurement>* measurements, size_t channel_count,
                      const std::function<bool(const std::string&)>& is_user);

// With the values in the server's order, and without the users that it does not have.
std::vector<Measurement> Aligned(const std::vector<Measurement>& measurements,
                                 const ChannelOrder& own_order, const ChannelOrder& server_order,
                                 const Ids& user_ids);

}  // namespace aoisched
