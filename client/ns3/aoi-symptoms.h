// Signs that a cell is not set up for polling. Each is said once, with its cause.
#pragma once

#include <set>
#include <string>

#include "aoi-messages.h"
#include "ns3/mac48-address.h"

namespace ns3::aoi {

class Symptoms {
 public:
  uint64_t triggers = 0, overlongTriggers = 0, grants = 0, blockAckRequests = 0;
  uint64_t polledFrames = 0, contendedFrames = 0;
  std::set<Mac48Address> associated, pollable;

  // Now and then. A cell that is still forming shows all of these, so it waits for enough evidence.
  void Review(const std::string& id) {
    constexpr uint64_t kEnough = 200;
    if (contendedFrames > kEnough && contendedFrames > polledFrames) {
      Say(id,
          "most data frames come by contention, and not by a poll. Stations need MU EDCA, "
          "which AoiHelper sets up");
    }
    if (grants > kEnough && blockAckRequests > 2 * pollable.size() + grants / 50) {
      Say(id,
          "polls bring a Block Ack Request in place of data, because stations give frames up "
          "or have UseExplicitBarAfterMissedBlockAck on. AoiHelper prevents both");
    }
    if (triggers > kEnough && overlongTriggers > triggers / 2) {
      Say(id,
          "most triggers take longer than an Epoch to answer, so epochs are passed over. "
          "Lengthen Epoch, or lower ResourceUnits");
    }
  }

  // At the end, since until then a station's application may be still to start.
  void Conclude(const std::string& id) {
    Review(id);
    for (const Mac48Address& station : pollable) associated.erase(station);
    if (associated.empty()) return;
    Say(id, Text(associated.size(), " of its stations, such as ", *associated.begin(),
                 ", could never be polled. That takes a Block Ack agreement, for which a station "
                 "must send a packet by contention after it has associated"));
  }

  void Say(const std::string& id, const std::string& message) {
    if (m_said.insert(message).second) Warn(id + ": " + message);
  }

 private:
  std::set<std::string> m_said;
};

}  // namespace ns3::aoi
