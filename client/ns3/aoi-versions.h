// The calls that differ between ns-3.37, ns-3.44 and later releases.
#pragma once

#include <limits>

#include "ns3/ap-wifi-mac.h"
#include "ns3/he-frame-exchange-manager.h"
#include "ns3/qos-txop.h"
#include "ns3/uinteger.h"
#include "ns3/wifi-acknowledgment.h"
#include "ns3/wifi-mpdu.h"
#include "ns3/wifi-phy.h"

namespace ns3::aoi {

constexpr uint8_t kLink = 0;

// It moved out of HeRu in 3.45, when resource units became a variant of HE's and EHT's.
using UnitSize = decltype(HeRu::RuSpec().GetRuType());

#ifdef AOISCHED_NS3_45

inline double Megahertz(UnitSize size) { return WifiRu::GetBandwidth(size); }
inline UnitSize SizeOf(const WifiRu::RuSpec& unit) { return WifiRu::GetRuType(unit); }

#else

inline double Megahertz(UnitSize size) { return HeRu::GetBandwidth(size); }
inline UnitSize SizeOf(const HeRu::RuSpec& unit) { return unit.GetRuType(); }

#endif

#ifdef AOISCHED_NS3_44

constexpr uint32_t kEndlessRetries = std::numeric_limits<uint16_t>::max();

inline bool ReceivesBlocks(Ptr<WifiMac> mac, Mac48Address from, uint8_t tid) {
  return mac->GetBaAgreementEstablishedAsRecipient(from, tid).has_value();
}
inline bool SendsBlocks(Ptr<WifiMac> mac, Mac48Address to, uint8_t tid) {
  return mac->GetBaAgreementEstablishedAsOriginator(to, tid).has_value();
}
inline void ForgetAgreement(Ptr<WifiMac> mac, Mac48Address to, uint8_t tid) {
  // Or the frames under it would stay in flight for good.
  mac->GetQosTxop(tid)->GetBaManager()->NotifyMissedBlockAck(kLink, to, tid);
  mac->GetQosTxop(tid)->GetBaManager()->DestroyOriginatorAgreement(to, tid, std::nullopt);
}
inline void RequestBlockAck(Ptr<QosTxop> txop, Mac48Address to, uint8_t tid) {
  const auto [request, header] = txop->PrepareBlockAckRequest(to, tid);
  txop->GetBaManager()->ScheduleBar(request, header);
}
inline void SetRetryLimit(Ptr<WifiMac> mac, uint32_t limit) {
  mac->SetAttribute("FrameRetryLimit", UintegerValue(limit));
}
inline void KeepSequenceNumber(Ptr<const WifiMpdu> from, Ptr<WifiMpdu> to) {
  if (from->HasSeqNoAssigned()) to->AssignSeqNo(from->GetHeader().GetSequenceNumber());
}
inline void ForgetDuration(WifiAcknowledgment& answer) { answer.acknowledgmentTime.reset(); }
inline WifiTxVector ControlVector(Ptr<WifiMac> mac, Mac48Address to) {
  return mac->GetWifiRemoteStationManager()->GetRtsTxVector(to,
                                                            mac->GetWifiPhy()->GetChannelWidth());
}
inline uint8_t Rate(WifiMode mode) { return mode.GetMcsValue(); }
inline Time GuardInterval(Time length) { return length; }

#else

constexpr uint32_t kEndlessRetries = std::numeric_limits<uint32_t>::max();

inline bool ReceivesBlocks(Ptr<WifiMac> mac, Mac48Address from, uint8_t tid) {
  return DynamicCast<HtFrameExchangeManager>(mac->GetFrameExchangeManager())
      ->GetBaAgreementEstablished(from, tid);
}
inline bool SendsBlocks(Ptr<WifiMac> mac, Mac48Address to, uint8_t tid) {
  return mac->GetQosTxop(tid)->GetBaAgreementEstablished(to, tid);
}
inline void ForgetAgreement(Ptr<WifiMac> mac, Mac48Address to, uint8_t tid) {
  mac->GetQosTxop(tid)->GetBaManager()->NotifyMissedBlockAck(to, tid);
  mac->GetQosTxop(tid)->GetBaManager()->DestroyAgreement(to, tid);
}
inline void RequestBlockAck(Ptr<QosTxop> txop, Mac48Address to, uint8_t tid) {
  txop->ScheduleBar(txop->PrepareBlockAckRequest(to, tid));
}
// Its count is not reset by a polled frame that gets through.
inline void SetRetryLimit(Ptr<WifiMac> mac, uint32_t limit) {
  mac->GetWifiRemoteStationManager()->SetMaxSsrc(limit);
}
// The header says it all.
inline void KeepSequenceNumber(Ptr<const WifiMpdu>, Ptr<WifiMpdu>) {}
inline void ForgetDuration(WifiAcknowledgment& answer) { answer.acknowledgmentTime = Time::Min(); }
inline WifiTxVector ControlVector(Ptr<WifiMac> mac, Mac48Address to) {
  return mac->GetWifiRemoteStationManager()->GetRtsTxVector(to);
}
inline WifiMode Rate(WifiMode mode) { return mode; }
inline uint16_t GuardInterval(Time length) { return length.GetNanoSeconds(); }

#endif

}  // namespace ns3::aoi
