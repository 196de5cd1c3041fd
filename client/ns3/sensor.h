// An ideal sensor, with no IP stack: whenever it transmits, it sends its newest sample.
#pragma once

#include "ns3/qos-txop.h"
#include "ns3/random-variable-stream.h"
#include "ns3/simulator.h"
#include "ns3/sta-wifi-mac.h"
#include "ns3/wifi-mac-queue.h"
#include "ns3/wifi-net-device.h"
#include "ns3/wifi-phy.h"
#include "ns3/wifi-psdu.h"
#include "sample-tag.h"

namespace ns3 {

// One frame stays queued, and gets the newest timestamp as it is sent. So it can also take a sample
// at that very moment, which no application can.
class Sensor {
 public:
  static constexpr uint16_t kProtocol = 0x88b5;
  static constexpr uint32_t kBytes = 100;

  Sensor(Ptr<WifiNetDevice> device, Address accessPoint, uint32_t bytes = kBytes)
      : m_device(device), m_to(accessPoint), m_bytes(bytes) {
    m_device->GetPhy()->TraceConnectWithoutContext("PhyTxPsduBegin",
                                                   MakeCallback(&Sensor::Stamp, this));
    Txop()->GetWifiMacQueue()->TraceConnectWithoutContext("Dequeue",
                                                          MakeCallback(&Sensor::Sent, this));
  }

  // One packet, sent by contention, sets up the Block Ack agreement that polling needs.
  void Greet() {
    if (DynamicCast<StaWifiMac>(m_device->GetMac())->IsAssociated()) Queue();
  }

  // As Sample, and stops contending: for a station that no AoiHelper looks after.
  void Start(Ptr<RandomVariableStream> gaps, Time first) {
    // An AIFSN of 0 turns contention off for as long as the timer runs.
    Txop()->SetMuAifsn(0, 0);
    Txop()->SetMuEdcaTimer(Hours(1), 0);
    Txop()->StartMuEdcaTimerNow(0);
    Sample(gaps, first);
  }

  // `gaps` gives the seconds between samples. Without it, one is taken whenever it is sent.
  void Sample(Ptr<RandomVariableStream> gaps, Time first) {
    m_gaps = gaps;
    m_isOnDemand = !gaps;
    Simulator::Schedule(gaps ? first : Time(), &Sensor::Measure, this);
  }

  bool IsIdle() const { return Txop()->GetWifiMacQueue()->IsEmpty(); }

 private:
  Ptr<QosTxop> Txop() const { return m_device->GetMac()->GetQosTxop(AC_BE); }

  void Measure() {
    m_newest = Simulator::Now();
    Queue();
    if (m_gaps) Simulator::Schedule(Seconds(m_gaps->GetValue()), &Sensor::Measure, this);
  }

  void Queue() {
    if (!IsIdle()) return;
    const auto packet = Create<Packet>(m_bytes);
    packet->AddPacketTag(SampleTag());
    m_device->Send(packet, m_to, kProtocol);
  }

  void Stamp(WifiConstPsduMap psdus, WifiTxVector, double) {
    for (const auto& mpdu : *psdus.begin()->second) {
      if (!mpdu->GetHeader().HasData()) continue;
      SampleTag tag(m_stamped = m_isOnDemand ? Simulator::Now() : m_newest);
      ConstCast<Packet>(mpdu->GetPacket())->ReplacePacketTag(tag);
    }
  }

  void Sent(Ptr<const WifiMpdu>) {
    if (m_isOnDemand || m_newest > m_stamped) Simulator::ScheduleNow(&Sensor::Queue, this);
  }

  const Ptr<WifiNetDevice> m_device;
  const Address m_to;
  const uint32_t m_bytes;
  Ptr<RandomVariableStream> m_gaps;
  bool m_isOnDemand = false;
  Time m_newest, m_stamped;
};

}  // namespace ns3
