#include "aoi-newest-queue.h"

#include <map>

#include "aoi-versions.h"
#include "ns3/ipv4-header.h"
#include "ns3/ipv4-l3-protocol.h"
#include "ns3/ipv6-header.h"
#include "ns3/ipv6-l3-protocol.h"
#include "ns3/llc-snap-header.h"
#include "ns3/simulator.h"
#include "ns3/socket.h"
#include "ns3/udp-header.h"
#include "ns3/udp-l4-protocol.h"
#include "ns3/wifi-mac-queue.h"
#include "sample-tag.h"

namespace ns3::aoi {
namespace {

// The EtherType, the destination, and any two ports.
using Flow = std::tuple<uint16_t, Address, uint16_t, uint16_t>;

// Nothing for a frame that no later one makes worthless, such as a part of a stream or a datagram.
std::optional<Flow> FlowOf(const WifiMpdu& frame) {
  SampleTag tag;
  if (frame.IsFragment() || frame.GetHeader().IsQosAmsdu()) return {};
  if (!frame.GetPacket()->PeekPacketTag(tag) || !tag.IsSample()) return {};
  const Ptr<Packet> packet = frame.GetPacket()->Copy();
  LlcSnapHeader llc;
  packet->RemoveHeader(llc);
  Address to = frame.GetHeader().GetAddr3();
  if (Ipv4Header ip; llc.GetType() == Ipv4L3Protocol::PROT_NUMBER) {
    packet->RemoveHeader(ip);
    const bool is_whole = ip.IsLastFragment() && ip.GetFragmentOffset() == 0;
    if (ip.GetProtocol() != UdpL4Protocol::PROT_NUMBER || !is_whole) return {};
    to = ip.GetDestination();
  } else if (Ipv6Header ip6; llc.GetType() == Ipv6L3Protocol::PROT_NUMBER) {
    packet->RemoveHeader(ip6);
    if (ip6.GetNextHeader() != UdpL4Protocol::PROT_NUMBER) return {};
    to = ip6.GetDestination();
  } else {
    return Flow{llc.GetType(), to, 0, 0};
  }
  UdpHeader udp;
  packet->PeekHeader(udp);
  return Flow{llc.GetType(), to, udp.GetSourcePort(), udp.GetDestinationPort()};
}

}  // namespace

uint8_t TidOf(Ptr<const Packet> packet) {
  SocketPriorityTag tag;
  return packet->PeekPacketTag(tag) && tag.GetPriority() < 8 ? tag.GetPriority() : 0;
}

TypeId NewestQueue::GetTypeId() {
  static const TypeId id = TypeId("ns3::aoi::NewestQueue").SetParent<Object>();
  return id;
}

void NewestQueue::Install(Ptr<StaWifiMac> mac) {
  const auto created = CreateObject<NewestQueue>();
  mac->AggregateObject(created);
  NewestQueue* const self = PeekPointer(created);
  mac->TraceConnectWithoutContext("MacTx", MakeCallback(&NewestQueue::Queueing, self));
  // A frame on the air cannot be touched, so the end of each exchange is another occasion.
  for (const char* failure : {"MacTxDataFailed", "MacTxRtsFailed"}) {
    mac->GetWifiRemoteStationManager()->TraceConnectWithoutContext(
        failure, MakeCallback(&NewestQueue::Failed, self));
  }
  for (const auto& [category, tids] : wifiAcList) {
    mac->GetTxopQueue(category)->TraceConnectWithoutContext(
        "Dequeue", MakeCallback(&NewestQueue::Dequeued, self));
  }
}

void NewestQueue::Queueing(Ptr<const Packet> packet) {
  m_tids.insert(TidOf(packet));
  ThinSoon();
}

// The traces fire while the MAC is in the middle of its work.
void NewestQueue::ThinSoon() {
  if (!std::exchange(m_isDue, true)) Simulator::ScheduleNow(&NewestQueue::ThinAll, this);
}

void NewestQueue::ThinAll() {
  for (const uint8_t tid : m_tids) Thin(GetObject<StaWifiMac>(), tid);
  m_isDue = false;
}

void NewestQueue::Thin(Ptr<StaWifiMac> mac, uint8_t tid) {
  if (!mac->IsAssociated() || mac->GetQosTxop(tid)->GetAccessStatus(kLink) == Txop::GRANTED) return;
  const auto queue = mac->GetQosTxop(tid)->GetWifiMacQueue();
  if (queue->GetNPackets() < 2) return;
  std::map<Flow, std::vector<Ptr<WifiMpdu>>> flows;
  for (Ptr<WifiMpdu> frame;
       (frame = queue->PeekByTidAndAddress(tid, mac->GetBssid(kLink), frame));) {
    if (const auto flow = FlowOf(*frame); flow && !frame->IsInFlight())
      flows[*flow].push_back(frame);
  }
  for (const auto& [flow, frames] : flows) {
    // Those that have been sent come first, and each has a number that must still arrive.
    const auto is_new = [](const auto& frame) { return !frame->GetHeader().IsRetry(); };
    const auto newcomers = std::find_if(frames.begin() + 1, frames.end(), is_new);
    if (newcomers == frames.end()) continue;
    const Ptr<WifiMpdu> place = *(newcomers - 1);
    const auto newest = Create<WifiMpdu>(frames.back()->GetPacket(), place->GetHeader());
    KeepSequenceNumber(place, newest);
    for (auto frame = newcomers; frame != frames.end(); ++frame) queue->Remove(*frame);
    queue->Replace(place, newest);
  }
}

}  // namespace ns3::aoi
