// Other people's cells, for test_ns3.py. It prints a line for each station: the datagrams sent to
// port 9, those that its server got, those that the probe's trace showed, its data frames that
// contended in the second half, and its mean and last age in ms. Then come the bytes that arrived
// at any other port. With --triggers it prints a line for each Basic Trigger instead: the time in
// ms, and then the MHz and the index of each station's resource unit, and its MCS.

#include <iostream>

#include "aoi-helper.h"
#include "ns3/applications-module.h"
#include "ns3/constant-velocity-mobility-model.h"
#include "ns3/core-module.h"
#include "ns3/flow-monitor-helper.h"
#include "ns3/internet-stack-helper.h"
#include "ns3/ipv4-address-helper.h"
#include "ns3/ipv6-address-helper.h"
#include "ns3/multi-model-spectrum-channel.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/qos-txop.h"
#include "ns3/spectrum-wifi-helper.h"
#include "ns3/ssid.h"
#include "ns3/wifi-net-device.h"
#include "ns3/yans-wifi-helper.h"

using namespace ns3;

namespace {

struct Station {
  Ptr<NetDevice> device;
  Ptr<AoiProbe> probe;
  Ptr<UdpClient> client;
  uint32_t bytes;
  uint64_t received = 0, traced = 0, contended = 0;
};

std::string scheduler = "aoisched", manager = "constant", fault;
uint32_t cells = 1, count = 6, bytes = 100, firstBytes = 0, width = 20;
double seconds = 0.5, period = 5, metres = 10, speed = 0;
bool helper = true, fading = false, ipv6 = false, bulk = false, triggers = false;
const Time kStart = MilliSeconds(300);

std::map<Mac48Address, Station> stations;
std::map<Address, Mac48Address> owners;
uint64_t otherBytes = 0;

void Traced(Mac48Address station, Time before, Time after) {
  NS_ABORT_UNLESS(after < before &&
                  after == stations[station].probe->GetAge(stations[station].device));
  ++stations[station].traced;
}

void Received(Ptr<const Packet>, const Address& from) {
  const Address host = ipv6 ? Address(Inet6SocketAddress::ConvertFrom(from).GetIpv6())
                            : Address(InetSocketAddress::ConvertFrom(from).GetIpv4());
  ++stations[owners.at(host)].received;
}

void Sending(WifiConstPsduMap psdus, WifiTxVector vector, double) {
  const WifiMacHeader& header = psdus.begin()->second->GetHeader(0);
  if (header.HasData() && !vector.IsUlMu() && Simulator::Now() > kStart + Seconds(seconds / 2)) {
    ++stations[header.GetAddr2()].contended;
  }
}

void PrintTrigger(WifiConstPsduMap psdus, WifiTxVector, double) {
  const auto mpdu = *psdus.begin()->second->begin();
  if (!mpdu->GetHeader().IsTrigger() || Simulator::Now() < kStart + Seconds(seconds / 2)) return;
  CtrlTriggerHeader trigger;
  mpdu->GetPacket()->PeekHeader(trigger);
  std::cout << 1e3 * Simulator::Now().GetSeconds();
  for (const auto& user : trigger) {
    const HeRu::RuSpec unit = user.GetRuAllocation();
    std::cout << " " << HeRu::GetBandwidth(unit.GetRuType()) << "," << unit.GetIndex() << ","
              << +user.GetUlMcs();
  }
  std::cout << "\n";
}

uint32_t BytesOf(uint32_t station) { return station == 0 && firstBytes ? firstBytes : bytes; }

void ReceivedOther(Ptr<const Packet> packet, const Address&) { otherBytes += packet->GetSize(); }

void Place(Ptr<Node> node, double x, double distance, double angle) {
  const auto place = CreateObject<ConstantVelocityMobilityModel>();
  place->SetPosition(Vector(x + distance * std::cos(angle), distance * std::sin(angle), 0));
  node->AggregateObject(place);
  if (distance == 0) return;
  Simulator::Schedule(kStart + MilliSeconds(100), [=] {
    place->SetVelocity(Vector(speed * std::cos(angle), speed * std::sin(angle), 0));
  });
}

// Loses the acknowledgements that an access point waits for, until it has given up on an answer.
class Deafness : public ErrorModel {
 public:
  explicit Deafness(WifiMacType answer) : m_answer(answer) {}

  void Sending(Ptr<const Packet> packet, double) {
    WifiMacHeader header;
    packet->PeekHeader(header);
    if (header.GetType() == m_answer && !m_victim) m_victim = header;
    m_isDeaf = m_victim && header.GetType() == m_answer &&
               header.GetSequenceNumber() == m_victim->GetSequenceNumber();
  }

 private:
  bool DoCorrupt(Ptr<Packet> packet) override {
    WifiMacHeader header;
    packet->PeekHeader(header);
    return m_isDeaf && header.IsAck();
  }
  void DoReset() override {}

  const WifiMacType m_answer;
  std::optional<WifiMacHeader> m_victim;
  bool m_isDeaf = false;
};

void AddCell(uint32_t cell, const WifiHelper& wifi, const WifiPhyHelper& phy) {
  const NodeContainer centre(1), nodes(count);
  Place(centre.Get(0), 15.0 * cell, 0, 0);
  for (uint32_t n = 0; n < count; ++n) {
    Place(nodes.Get(n), 15.0 * cell, metres * (n + 1) / count, 2.4 * n);
  }
  const Ssid ssid("cell" + std::to_string(cell));
  WifiMacHelper mac;
  mac.SetType("ns3::StaWifiMac", "Ssid", SsidValue(fault == "ssid" ? Ssid("other") : ssid));
  const NetDeviceContainer devices = wifi.Install(phy, mac, nodes);
  mac.SetType("ns3::ApWifiMac", "Ssid", SsidValue(ssid));
  if (!helper) mac.SetMultiUserScheduler("ns3::AoiMultiUserScheduler");
  const NetDeviceContainer ap = wifi.Install(phy, mac, centre);
  if (fault == "association" || fault == "agreement") {
    const auto deafness = CreateObject<Deafness>(
        fault == "agreement" ? WIFI_MAC_MGT_ACTION : WIFI_MAC_MGT_ASSOCIATION_RESPONSE);
    const auto radio = DynamicCast<WifiNetDevice>(ap.Get(0))->GetPhy();
    radio->SetPostReceptionErrorModel(deafness);
    radio->TraceConnectWithoutContext("PhyTxBegin", MakeCallback(&Deafness::Sending, deafness));
  }

  if (triggers) {
    const auto radio = DynamicCast<WifiNetDevice>(ap.Get(0))->GetPhy();
    radio->TraceConnectWithoutContext("PhyTxPsduBegin", MakeCallback(PrintTrigger));
  }

  InternetStackHelper().Install(NodeContainer(centre, nodes));
  const NetDeviceContainer all(ap, devices);
  std::vector<Address> hosts;
  if (ipv6) {
    const auto assigned = Ipv6AddressHelper("2001:db8::", Ipv6Prefix(64)).Assign(all);
    for (uint32_t n = 0; n <= count; ++n) hosts.push_back(assigned.GetAddress(n, 1));
  } else {
    const std::string network = "10.1." + std::to_string(cell) + ".0";
    const auto assigned = Ipv4AddressHelper(network.c_str(), "255.255.255.0").Assign(all);
    for (uint32_t n = 0; n <= count; ++n) hosts.push_back(assigned.GetAddress(n));
  }
  const auto listen = [&](uint16_t port, auto received) {
    const Address any = ipv6 ? Address(Inet6SocketAddress(Ipv6Address::GetAny(), port))
                             : Address(InetSocketAddress(Ipv4Address::GetAny(), port));
    const auto sink = PacketSinkHelper("ns3::UdpSocketFactory", any).Install(centre).Get(0);
    sink->TraceConnectWithoutContext("Rx", MakeCallback(received));
  };
  const auto send = [&](uint32_t n, uint16_t port, Time interval, uint32_t packets) {
    UdpClientHelper client(hosts[0], port);
    client.SetAttribute("MaxPackets", UintegerValue(packets));
    client.SetAttribute("Interval", TimeValue(interval));
    client.SetAttribute("PacketSize", UintegerValue(BytesOf(n)));
    const auto application = client.Install(nodes.Get(n)).Get(0);
    application->SetStartTime(kStart + MicroSeconds(700 * n));
    return DynamicCast<UdpClient>(application);
  };
  listen(9, Received);
  listen(10, ReceivedOther);
  // Twenty packets in a burst, once ARP has been answered.
  if (bulk) send(0, 10, MicroSeconds(1), 20)->SetStartTime(kStart + MilliSeconds(100));

  AoiHelper aoi(scheduler);
  if (bulk) aoi.SetSamplePort(9);
  const auto probe =
      helper ? aoi.Install(ap.Get(0), devices) : CreateObject<AoiProbe>(ap.Get(0), devices);
  probe->Start(kStart + Seconds(seconds / 2));
  probe->TraceConnectWithoutContext("Age", MakeCallback(Traced));
  for (uint32_t n = 0; n < count; ++n) {
    const auto address = Mac48Address::ConvertFrom(devices.Get(n)->GetAddress());
    stations[address] = {devices.Get(n), probe, send(n, 9, Seconds(period / 1e3), UINT32_MAX),
                         BytesOf(n)};
    owners[hosts[n + 1]] = address;
    const auto device = DynamicCast<WifiNetDevice>(devices.Get(n));
    device->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin", MakeCallback(Sending));
    if (fault == "idle") stations[address].client->SetStartTime(Hours(1));
    if (fault != "unprepared") continue;
    // MU EDCA, and none of the rest.
    const auto txop = device->GetMac()->GetQosTxop(AC_BE);
    Simulator::Schedule(kStart + MilliSeconds(100), [txop] {
      txop->SetMuEdcaTimer(Hours(1), 0);
      txop->StartMuEdcaTimerNow(0);
    });
  }
}

}  // namespace

int main(int argc, char** argv) {
  Config::SetDefault("ns3::Icmpv6L4Protocol::DAD", BooleanValue(false));
  CommandLine line;
  line.AddValue("scheduler", "", scheduler);
  line.AddValue("manager", "constant, or the type of another", manager);
  line.AddValue("fault", "yans, standard, ssid, idle, unprepared, association, agreement", fault);
  line.AddValue("cells", "", cells);
  line.AddValue("stations", "", count);
  line.AddValue("bytes", "", bytes);
  line.AddValue("first-bytes", "Of the first station, if they differ", firstBytes);
  line.AddValue("width", "In MHz", width);
  line.AddValue("triggers", "", triggers);
  line.AddValue("seconds", "", seconds);
  line.AddValue("period", "", period);
  line.AddValue("metres", "", metres);
  line.AddValue("speed", "Away from the access point", speed);
  line.AddValue("helper", "", helper);
  line.AddValue("fading", "", fading);
  line.AddValue("ipv6", "", ipv6);
  line.AddValue("bulk", "", bulk);
  line.AddValue("server", "ns3::AoiMultiUserScheduler::Server");
  line.Parse(argc, argv);

  const auto loss = CreateObject<LogDistancePropagationLossModel>();
  if (fading) loss->SetNext(CreateObject<NakagamiPropagationLossModel>());
  const auto channel = CreateObject<MultiModelSpectrumChannel>();
  channel->AddPropagationLossModel(loss);
  SpectrumWifiPhyHelper spectrum;
  spectrum.SetChannel(channel);
  YansWifiPhyHelper yans;
  yans.SetChannel(YansWifiChannelHelper::Default().Create());
  WifiPhyHelper& phy = fault == "yans" ? static_cast<WifiPhyHelper&>(yans) : spectrum;
  phy.Set("ChannelSettings", StringValue("{0, " + std::to_string(width) + ", BAND_5GHZ, 0}"));
  WifiHelper wifi;
  wifi.SetStandard(fault == "standard" ? WIFI_STANDARD_80211ac : WIFI_STANDARD_80211ax);
  if (manager == "constant") {
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue("HeMcs5"),
                                 "ControlMode", StringValue("OfdmRate6Mbps"));
  } else {
    wifi.SetRemoteStationManager(manager);
  }
  for (uint32_t cell = 0; cell < cells; ++cell) AddCell(cell, wifi, phy);
  // As many stock examples do. It is here to be linked.
  FlowMonitorHelper flows;
  flows.InstallAll();

  Simulator::Stop(kStart + Seconds(seconds));
  Simulator::Run();
  if (triggers) stations.clear();
  for (const auto& [address, station] : stations) {
    std::cout << station.client->GetTotalTx() / station.bytes << " " << station.received << " "
              << station.traced << " " << station.contended << " "
              << 1e3 * station.probe->GetMeanAge(station.device).GetSeconds() << " "
              << 1e3 * station.probe->GetAge(station.device).GetSeconds() << "\n";
  }
  if (!triggers) std::cout << otherBytes << "\n";
  stations.clear();
  Simulator::Destroy();
}
