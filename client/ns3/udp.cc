// An ordinary ns-3 cell, in which stations send UDP to the access point. The lines marked
// "aoisched" are all that is added. It prints each station's mean age. `udp --help` lists the
// options.

#include <iostream>

#include "aoi-helper.h"  // aoisched
#include "ns3/applications-module.h"
#include "ns3/core-module.h"
#include "ns3/internet-stack-helper.h"
#include "ns3/ipv4-address-helper.h"
#include "ns3/mobility-helper.h"
#include "ns3/multi-model-spectrum-channel.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/spectrum-wifi-helper.h"
#include "ns3/ssid.h"

using namespace ns3;

int main(int argc, char** argv) {
  std::string scheduler = "aoisched";
  uint32_t count = 24, bytes = 100;
  double period = 5, seconds = 1;
  CommandLine line;
  line.AddValue("scheduler", "aoisched, fair-round-robin, round-robin, edca-newest or edca",
                scheduler);
  line.AddValue("stations", "How many", count);
  line.AddValue("bytes", "In a sample", bytes);
  line.AddValue("period", "Milliseconds between a station's samples", period);
  line.AddValue("seconds", "Of simulated time that count", seconds);
  line.AddValue("server", "ns3::AoiMultiUserScheduler::Server");
  line.AddValue("id", "ns3::AoiMultiUserScheduler::Id");
  line.AddValue("choose-units", "ns3::AoiMultiUserScheduler::ChooseUnits");
  line.AddValue("frame", "ns3::AoiMultiUserScheduler::Frame");
  line.Parse(argc, argv);
  if (!(count > 0 && period > 0 && seconds > 0)) {
    std::cerr << "--stations, --period and --seconds must be positive\n";
    return 1;
  }

  const NodeContainer centre(1), stations(count);
  const auto places = CreateObject<ListPositionAllocator>();
  places->Add(Vector());
  for (uint32_t n = 0; n < count; ++n) {
    const double metres = 5 + 15 * n / std::max(count - 1.0, 1.0), angle = 2.4 * n;
    places->Add(Vector(metres * std::cos(angle), metres * std::sin(angle), 0));
  }
  MobilityHelper mobility;
  mobility.SetPositionAllocator(places);
  mobility.Install(NodeContainer(centre, stations));

  const auto channel = CreateObject<MultiModelSpectrumChannel>();
  channel->AddPropagationLossModel(CreateObject<LogDistancePropagationLossModel>());
  SpectrumWifiPhyHelper phy;
  phy.SetChannel(channel);
  phy.Set("ChannelSettings", StringValue("{36, 20, BAND_5GHZ, 0}"));
  WifiHelper wifi;
  wifi.SetStandard(WIFI_STANDARD_80211ax);
  wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue("HeMcs5"),
                               "ControlMode", StringValue("OfdmRate6Mbps"));
  WifiMacHelper mac;
  mac.SetType("ns3::ApWifiMac", "Ssid", SsidValue(Ssid("cell")));
  const NetDeviceContainer apDevices = wifi.Install(phy, mac, centre);
  mac.SetType("ns3::StaWifiMac", "Ssid", SsidValue(Ssid("cell")));
  const NetDeviceContainer staDevices = wifi.Install(phy, mac, stations);

  const AoiHelper aoi(scheduler);                                         // aoisched
  const Ptr<AoiProbe> probe = aoi.Install(apDevices.Get(0), staDevices);  // aoisched

  InternetStackHelper().Install(NodeContainer(centre, stations));
  Ipv4AddressHelper addresses("10.1.0.0", "255.255.0.0");
  UdpClientHelper client(addresses.Assign(apDevices).GetAddress(0), 9);
  addresses.Assign(staDevices);
  UdpServerHelper(9).Install(centre);
  client.SetAttribute("MaxPackets", UintegerValue(UINT32_MAX));
  client.SetAttribute("Interval", TimeValue(Seconds(period / 1'000)));
  client.SetAttribute("PacketSize", UintegerValue(bytes));
  // They start once they have associated, each at a phase of its own.
  const Time associated = MilliSeconds(200 + 2 * count), settled = associated + MilliSeconds(300);
  const auto phases = CreateObject<UniformRandomVariable>();
  phases->SetStream(100);
  for (uint32_t n = 0; n < count; ++n) {
    client.Install(stations.Get(n))
        .Start(associated + Seconds(phases->GetValue(0, period) / 1'000));
  }

  probe->Start(settled);  // aoisched
  Simulator::Stop(settled + Seconds(seconds));
  Simulator::Run();
  for (uint32_t n = 0; n < count; ++n) {
    const Time age = probe->GetMeanAge(staDevices.Get(n));  // aoisched
    std::cout << Mac48Address::ConvertFrom(staDevices.Get(n)->GetAddress()) << " "
              << age.GetSeconds() * 1'000 << " ms\n";
  }
  Simulator::Destroy();
}
