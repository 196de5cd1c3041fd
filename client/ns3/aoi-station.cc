#include "aoi-station.h"

#include "aoi-newest-queue.h"
#include "aoi-versions.h"
#include "ns3/boolean.h"
#include "ns3/simulator.h"
#include "ns3/wifi-mac-queue.h"
#include "ns3/wifi-net-device.h"
#include "sample-tag.h"

namespace ns3::aoi {
namespace {

constexpr int kTickMs = 10, kTurnMs = 2;
// Long enough for an access point to have given up on an answer.
constexpr int kAnswerMs = 100;
// As good as endless, and times a beacon interval still within the range of Time.
constexpr uint32_t kMissedBeacons = 1'000'000;
// That of the standard. In ns-3.37 the limit cannot be read back.
constexpr uint32_t kUsualRetries = 7;

}  // namespace

TypeId Station::GetTypeId() {
  static const TypeId id = TypeId("ns3::aoi::Station").SetParent<Object>();
  return id;
}

Station::Station(Ptr<StaWifiMac> mac, Ptr<ApWifiMac> accessPoint, size_t place,
                 std::function<bool()> isPolling)
    : m_mac(mac), m_accessPoint(accessPoint), m_isPolling(std::move(isPolling)) {
  // Or they all answer one beacon at once, collide, and try again together half a second later.
  TimeValue scan;
  mac->GetAttribute("WaitBeaconTimeout", scan);
  mac->SetAttribute("WaitBeaconTimeout", TimeValue(scan.Get() + MilliSeconds(kTurnMs * place)));
  mac->SetAttribute("AssocRequestTimeout", TimeValue(MilliSeconds(kAnswerMs)));
  // So it is heard again the moment that a fade ends.
  mac->SetAttribute("MaxMissedBeacons", UintegerValue(kMissedBeacons));
  for (const auto& [category, tids] : wifiAcList) {
    const Ptr<QosTxop> txop = mac->GetQosTxop(category);
    txop->SetBlockAckThreshold(1);
    // Data that is sent while an agreement is half made leaves a hole in the receiver's window.
    txop->SetAddBaResponseTimeout(MilliSeconds(kAnswerMs));
    txop->SetFailedAddBaTimeout(Time());
  }
  mac->TraceConnectWithoutContext("MacTx", MakeCallback(&Station::Queueing, this));
  Simulator::ScheduleWithContext(mac->GetDevice()->GetNode()->GetId(), MilliSeconds(kTickMs),
                                 &Station::Tick, this);
}

void Station::DoDispose() {
  m_mac = nullptr;
  m_accessPoint = nullptr;
  m_isPolling = nullptr;
  Object::DoDispose();
}

void Station::Queueing(Ptr<const Packet> packet) {
  const uint8_t tid = TidOf(packet);
  m_settled.emplace(tid, false);
  if (SampleTag tag; packet->PeekPacketTag(tag) && tag.IsSample()) {
    m_withSamples.insert(QosUtilsMapTidToAc(tid));
  }
  Check();
}

void Station::Tick() {
  if (EndsAgree()) {
    m_agreedAt = Simulator::Now();
  } else if (Simulator::Now() > m_agreedAt + MilliSeconds(kAnswerMs)) {
    StartOver();
  }
  Check();
  Simulator::Schedule(MilliSeconds(kTickMs), &Station::Tick, this);
}

void Station::Check() {
  std::set<AcIndex> polled = m_isPolling() ? m_withSamples : std::set<AcIndex>();
  for (const auto& [tid, settled] : m_settled) {
    if (!Settle(tid)) polled.erase(QosUtilsMapTidToAc(tid));
  }
  for (const AcIndex category : m_withSamples) {
    if (polled.count(category) != m_silent.count(category)) {
      SetContending(category, !polled.count(category));
    }
  }
}

// If the access point never hears its answer acknowledged, only the station thinks the matter done.
// In ns-3 neither would ever find out.
bool Station::EndsAgree() const {
  const Mac48Address self = m_mac->GetAddress(), peer = m_accessPoint->GetAddress();
  if (!m_mac->IsAssociated() || m_mac->GetBssid(kLink) != peer) return true;
  if (!m_accessPoint->GetWifiRemoteStationManager()->IsAssociated(self)) return false;
  return std::none_of(m_settled.begin(), m_settled.end(), [&](const auto& entry) {
    const uint8_t tid = entry.first;
    return SendsBlocks(m_mac, peer, tid) && !ReceivesBlocks(m_accessPoint, self, tid);
  });
}

void Station::StartOver() {
  // Not in the middle of an exchange.
  if (!m_mac->GetWifiPhy()->IsStateIdle()) return;
  if (m_mac->GetFrameExchangeManager()->GetWifiTxTimer().IsRunning()) return;
  const Mac48Address self = m_mac->GetAddress(), peer = m_accessPoint->GetAddress();
  const bool is_known = m_accessPoint->GetWifiRemoteStationManager()->IsAssociated(self);
  for (const auto& [tid, settled] : m_settled) {
    if (!SendsBlocks(m_mac, peer, tid)) continue;
    if (!is_known || !ReceivesBlocks(m_accessPoint, self, tid)) ForgetAgreement(m_mac, peer, tid);
  }
  // The one public way to make it associate again.
  if (!is_known) m_mac->NotifyChannelSwitching(kLink);
  m_agreedAt = Simulator::Now();
}

bool Station::Settle(uint8_t tid) {
  const Mac48Address self = m_mac->GetAddress(), peer = m_accessPoint->GetAddress();
  const Ptr<QosTxop> txop = m_mac->GetQosTxop(tid);
  const auto first = txop->GetWifiMacQueue()->Peek(kLink);
  // A management frame goes out only by contention.
  if (first && first->GetHeader().IsMgt()) return false;
  const bool stands = m_mac->IsAssociated() && m_mac->GetBssid(kLink) == peer &&
                      m_accessPoint->GetWifiRemoteStationManager()->IsAssociated(self) &&
                      SendsBlocks(m_mac, peer, tid) && ReceivesBlocks(m_accessPoint, self, tid);
  // If the agreement took several requests, the two windows may start at different numbers.
  if (!std::exchange(m_settled[tid], stands) && stands) RequestBlockAck(txop, peer, tid);
  return stands;
}

// By MU EDCA: an AIFSN of 0 turns contention off for as long as its timer runs.
void Station::SetContending(AcIndex category, bool contends) {
  const Ptr<QosTxop> txop = m_mac->GetQosTxop(category);
  txop->SetMuAifsn(0, kLink);
  txop->SetMuEdcaTimer(contends ? TimeStep(1) : Days(1), kLink);
  txop->StartMuEdcaTimerNow(kLink);

  // A frame that is given up costs a poll, for the Block Ack Request that says so.
  if (contends) {
    m_silent.erase(category);
  } else {
    m_silent.insert(category);
    txop->SetAttribute("UseExplicitBarAfterMissedBlockAck", BooleanValue(false));
    txop->GetWifiMacQueue()->SetMaxDelay(Days(1));
  }
  SetRetryLimit(m_mac, m_silent.empty() ? kUsualRetries : kEndlessRetries);
}

}  // namespace ns3::aoi
