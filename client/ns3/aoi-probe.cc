#include "aoi-probe.h"

#include "aoi-messages.h"
#include "ns3/arp-l3-protocol.h"
#include "ns3/ipv4-l3-protocol.h"
#include "ns3/ipv6-l3-protocol.h"
#include "ns3/llc-snap-header.h"
#include "ns3/node.h"
#include "ns3/simulator.h"
#include "ns3/sta-wifi-mac.h"
#include "ns3/udp-header.h"
#include "ns3/udp-l4-protocol.h"
#include "ns3/wifi-net-device.h"
#include "sample-tag.h"

namespace ns3 {

NS_OBJECT_ENSURE_REGISTERED(AoiProbe);

TypeId AoiProbe::GetTypeId() {
  static const TypeId id =
      TypeId("ns3::AoiProbe")
          .SetParent<Object>()
          .AddTraceSource("Age", "A station's age just before and after a newer sample arrives.",
                          MakeTraceSourceAccessor(&AoiProbe::m_age), "ns3::AoiProbe::AgeCallback");
  return id;
}

AoiProbe::AoiProbe(Ptr<NetDevice> accessPoint, const NetDeviceContainer& stations, uint16_t port)
    : m_accessPoint(Mac48Address::ConvertFrom(accessPoint->GetAddress())), m_port(port) {
  for (auto each = stations.Begin(); each != stations.End(); ++each) {
    const auto device = DynamicCast<WifiNetDevice>(*each);
    if (!device || !DynamicCast<StaWifiMac>(device->GetMac())) {
      aoi::Fail(aoi::Text("the device of node ", (*each)->GetNode()->GetId(), " is no StaWifiMac"));
    }
  }
  for (auto each = stations.Begin(); each != stations.End(); ++each) {
    const auto mac = DynamicCast<WifiNetDevice>(*each)->GetMac();
    Record* const record = &m_records[mac->GetAddress()];
    mac->TraceConnectWithoutContext("MacTx", MakeCallback(&AoiProbe::Queueing, this).Bind(record));
    mac->TraceConnectWithoutContext("Assoc",
                                    MakeCallback(&AoiProbe::Associated, this).Bind(record));
    // The IP stack may be still to come.
    Simulator::ScheduleNow(&AoiProbe::WatchIp, this, (*each)->GetNode());
  }
  // Promiscuous, for the samples that the access point only passes on.
  accessPoint->GetNode()->RegisterProtocolHandler(MakeCallback(&AoiProbe::Receive, this), 0,
                                                  accessPoint, true);
  // This also keeps it alive for as long as the callbacks above.
  Simulator::ScheduleDestroy(&AoiProbe::NameTheUnheard, Ptr<AoiProbe>(this));
  Restart();
}

void AoiProbe::Start(Time at) {
  if (at < Simulator::Now()) aoi::Fail("a probe cannot start in the past");
  Simulator::Schedule(at - Simulator::Now(), &AoiProbe::Restart, this);
}

void AoiProbe::Restart() {
  m_start = Simulator::Now();
  for (auto& [station, record] : m_records) {
    if (!record.hasDelivered) record.newest = m_start;
    record.counted = m_start;
    record.peak = Time();
    record.area = record.deliveries = 0;
  }
}

double AoiProbe::Record::Area() const {
  const double from = (counted - newest).GetSeconds(),
               to = (Simulator::Now() - newest).GetSeconds();
  return area + (to * to - from * from) / 2;
}

const AoiProbe::Record& AoiProbe::RecordOf(Ptr<NetDevice> station) const {
  const auto found = m_records.find(Mac48Address::ConvertFrom(station->GetAddress()));
  if (found == m_records.end()) {
    aoi::Fail(aoi::Text("node ", station->GetNode()->GetId(), " is no station of this probe"));
  }
  return found->second;
}

Time AoiProbe::Mean(const Record& record) const {
  const double seconds = (Simulator::Now() - m_start).GetSeconds();
  return seconds > 0 ? Seconds(record.Area() / seconds) : Time();
}

Time AoiProbe::GetMeanAge() const {
  Time sum;
  for (const auto& [station, record] : m_records) sum += Mean(record);
  return sum / std::max<int64_t>(m_records.size(), 1);
}

Time AoiProbe::GetMeanAge(Ptr<NetDevice> station) const { return Mean(RecordOf(station)); }

Time AoiProbe::GetPeakAge(Ptr<NetDevice> station) const {
  return Max(RecordOf(station).peak, GetAge(station));
}

Time AoiProbe::GetAge(Ptr<NetDevice> station) const {
  return Simulator::Now() - RecordOf(station).newest;
}

uint64_t AoiProbe::GetDeliveries(Ptr<NetDevice> station) const {
  return RecordOf(station).deliveries;
}

// A datagram is dated here, since it may wait for ARP or in a queue disc before the MAC sees it.
void AoiProbe::WatchIp(Ptr<Node> node) {
  if (const auto ip = node->GetObject<Ipv4L3Protocol>()) {
    ip->TraceConnectWithoutContext("SendOutgoing", MakeCallback(&AoiProbe::SendingIpv4, this));
  }
  if (const auto ip = node->GetObject<Ipv6L3Protocol>()) {
    ip->TraceConnectWithoutContext("SendOutgoing", MakeCallback(&AoiProbe::SendingIpv6, this));
  }
}

void AoiProbe::SendingIpv4(const Ipv4Header& header, Ptr<const Packet> packet, uint32_t) {
  SendingIp(header.GetProtocol(), packet);
}

void AoiProbe::SendingIpv6(const Ipv6Header& header, Ptr<const Packet> packet, uint32_t) {
  SendingIp(header.GetNextHeader(), packet);
}

void AoiProbe::SendingIp(uint8_t protocol, Ptr<const Packet> packet) const {
  if (SampleTag own; protocol != UdpL4Protocol::PROT_NUMBER || packet->PeekPacketTag(own)) return;
  UdpHeader udp;
  packet->PeekHeader(udp);
  if (!m_port || udp.GetDestinationPort() == m_port) {
    packet->AddPacketTag(SampleTag(Simulator::Now()));
  }
}

void AoiProbe::Queueing(Record* record, Ptr<const Packet> packet) {
  SampleTag tag;
  if (!packet->PeekPacketTag(tag)) {
    LlcSnapHeader llc;
    packet->PeekHeader(llc);
    const bool is_ip = llc.GetType() == Ipv4L3Protocol::PROT_NUMBER ||
                       llc.GetType() == Ipv6L3Protocol::PROT_NUMBER ||
                       llc.GetType() == ArpL3Protocol::PROT_NUMBER;
    tag = is_ip || m_port ? SampleTag::None() : SampleTag(Simulator::Now());
    packet->AddPacketTag(tag);
  }
  record->hasSent |= tag.IsSample();
}

void AoiProbe::Associated(Record* record, Mac48Address accessPoint) {
  record->associatedWith = accessPoint;
}

void AoiProbe::Receive(Ptr<NetDevice>, Ptr<const Packet> packet, uint16_t, const Address& from,
                       const Address&, NetDevice::PacketType) {
  const auto found = m_records.find(Mac48Address::ConvertFrom(from));
  SampleTag tag;
  if (found == m_records.end() || !packet->PeekPacketTag(tag)) return;
  Record& record = found->second;
  if (tag.taken <= record.newest) return;
  const Time now = Simulator::Now(), before = now - record.newest;
  record.area = record.Area();
  record.counted = now;
  record.newest = tag.taken;
  record.peak = Max(record.peak, before);
  record.hasDelivered = true;
  ++record.deliveries;
  m_age(found->first, before, now - tag.taken);
}

void AoiProbe::NameTheUnheard() const {
  std::map<std::string, std::vector<Mac48Address>> byCause;
  for (const auto& [station, record] : m_records) {
    if (record.hasDelivered) continue;
    const char* cause = "none got through";
    if (!record.associatedWith) {
      cause = "never associated (check the SSID, the channel and the range)";
    } else if (*record.associatedWith != m_accessPoint) {
      cause = "associated with another access point (give each its own SSID)";
    } else if (!record.hasSent) {
      cause = "sent none (check the application, its port, and that ARP was answered)";
    }
    byCause[cause].push_back(station);
  }
  for (const auto& [cause, stations] : byCause) {
    aoi::Warn(aoi::Text("no sample came from ", stations.size(), " of ", m_records.size(),
                        " stations, such as ", stations.front(), ": ", cause));
  }
}

}  // namespace ns3
