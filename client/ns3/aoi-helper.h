// Turns a Wi-Fi cell that is already built into one that keeps its stations' samples fresh.
//
//   AoiHelper aoi;
//   Ptr<AoiProbe> probe = aoi.Install(apDevices.Get(0), staDevices);
//
// docs/ns3.md explains it.
#pragma once

#include "aoi-probe.h"
#include "aoi-scheduler.h"
#include "ns3/object-factory.h"

namespace ns3 {

class AoiHelper {
 public:
  // Or what it is compared with: fair-round-robin, round-robin, edca-newest or edca.
  explicit AoiHelper(std::string scheduler = "aoisched");

  // One of AoiMultiUserScheduler. A round robin takes over Epoch, ResourceUnits, UlPsduSize and
  // Enabled.
  void SetAttribute(const std::string& name, const AttributeValue& value);
  // Of the stations' untagged packets, only the UDP datagrams to this port are samples.
  void SetSamplePort(uint16_t port) { m_port = port; }
  // This station's age costs so many times as much as the others'.
  void SetWeight(Ptr<NetDevice> station, double weight);
  // What its ages of 1, 2, … epochs cost.
  void SetHoldingCosts(Ptr<NetDevice> station, std::vector<double> costs);

  // Once for each access point, after WifiHelper::Install and before Simulator::Run.
  Ptr<AoiProbe> Install(Ptr<NetDevice> accessPoint, const NetDeviceContainer& stations) const;

  // While an access point does not poll, its stations contend.
  static void SetPolling(Ptr<NetDevice> accessPoint, bool polls);

 private:
  Ptr<MultiUserScheduler> CreateScheduler(Ptr<ApWifiMac> mac) const;

  std::string m_scheduler;
  ObjectFactory m_factory;
  uint16_t m_port = 0;
  std::map<Mac48Address, std::vector<double>> m_costs;
};

}  // namespace ns3
