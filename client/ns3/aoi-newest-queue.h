// Leaves only the newest sample of each flow in a station's MAC queues.
#pragma once

#include <set>

#include "ns3/sta-wifi-mac.h"

namespace ns3::aoi {

// ns-3's own queue of one (MaxSize and DropOldest) will not do. Flow control holds the new packets
// back above it, and a retry that it drops leaves a hole in the sequence numbers, behind which the
// receiver holds everything. Here the newest sample takes the place and the number of the oldest.
class NewestQueue : public Object {
 public:
  static TypeId GetTypeId();
  static void Install(Ptr<StaWifiMac> mac);

 private:
  void Queueing(Ptr<const Packet> packet);
  void Failed(Mac48Address) { ThinSoon(); }
  void Dequeued(Ptr<const WifiMpdu>) { ThinSoon(); }
  void ThinSoon();
  void ThinAll();
  void Thin(Ptr<StaWifiMac> mac, uint8_t tid);

  std::set<uint8_t> m_tids;
  bool m_isDue = false;
};

// The traffic identifier that the MAC will give this packet.
uint8_t TidOf(Ptr<const Packet> packet);

}  // namespace ns3::aoi
