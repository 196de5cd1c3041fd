// Sees a station through its association and its Block Ack agreements, and keeps its samples from
// contending for just as long as the access point can poll them.
#pragma once

#include <functional>
#include <map>
#include <set>

#include "ns3/ap-wifi-mac.h"
#include "ns3/sta-wifi-mac.h"

namespace ns3::aoi {

class Station : public Object {
 public:
  static TypeId GetTypeId();
  // `place` is its turn among those that start together.
  Station(Ptr<StaWifiMac> mac, Ptr<ApWifiMac> accessPoint, size_t place,
          std::function<bool()> isPolling);

 protected:
  void DoDispose() override;

 private:
  void Queueing(Ptr<const Packet> packet);
  void Tick();
  void Check();
  bool EndsAgree() const;
  void StartOver();
  bool Settle(uint8_t tid);
  void SetContending(AcIndex category, bool contends);

  Ptr<StaWifiMac> m_mac;
  Ptr<ApWifiMac> m_accessPoint;
  std::function<bool()> m_isPolling;
  Time m_agreedAt;
  // Of each traffic identifier in use: whether its agreement stands at both ends.
  std::map<uint8_t, bool> m_settled;
  std::set<AcIndex> m_withSamples, m_silent;
};

}  // namespace ns3::aoi
