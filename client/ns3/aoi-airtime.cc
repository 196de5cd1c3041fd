#include "aoi-airtime.h"

#include "aoi-versions.h"
#include "ns3/he-configuration.h"
#include "ns3/wifi-utils.h"

namespace ns3::aoi {
namespace {

// A Basic Trigger has a MAC header, a Common Info field, padding and a checksum, and then a User
// Info field for each station.
constexpr uint32_t kTriggerBytes = 16 + 8 + 2 + 4, kUserInfoBytes = 6;
constexpr uint16_t kAnyStation = 1;

}  // namespace

Time PollingOverhead(Ptr<ApWifiMac> mac, Ptr<QosTxop> txop, size_t stations) {
  const Ptr<WifiPhy> phy = mac->GetWifiPhy();
  const WifiTxVector control = ControlVector(mac, Mac48Address::GetBroadcast());
  const auto duration = [&](uint32_t bytes) {
    return WifiPhy::CalculateTxDuration(bytes, control, phy->GetPhyBand());
  };
  // An answer that arrives whole is acknowledged without a bitmap.
  const BlockAckType acknowledgement(BlockAckType::MULTI_STA, std::vector<uint8_t>(stations, 0));
  // Epochs go by the clock, so a short backoff makes up for a long one.
  const Time backoff = phy->GetSlot() * txop->GetMinCw(kLink) / 2;
  return 3 * phy->GetSifs() + phy->GetSlot() * txop->GetAifsn(kLink) + backoff +
         duration(kTriggerBytes + kUserInfoBytes * stations) +
         duration(GetBlockAckSize(acknowledgement));
}

Time LongestAnswer() { return GetPpduMaxTime(WIFI_PREAMBLE_HE_TB) - MicroSeconds(16); }

Airtime::Airtime(Ptr<ApWifiMac> mac) : m_band(mac->GetWifiPhy()->GetPhyBand()) {
  m_vector.SetPreambleType(WIFI_PREAMBLE_HE_TB);
  m_vector.SetChannelWidth(mac->GetWifiPhy()->GetChannelWidth());
  // A trigger cannot ask for the shortest guard interval.
  m_vector.SetGuardInterval(
      GuardInterval(Max(mac->GetHeConfiguration()->GetGuardInterval(), NanoSeconds(1'600))));
}

Time Airtime::Of(uint32_t bytes, HeRu::RuSpec unit, WifiMode mode) const {
  WifiTxVector vector = m_vector;
  vector.SetHeMuUserInfo(kAnyStation, {unit, Rate(mode), 1});
  return WifiPhy::CalculateTxDuration(bytes, vector, m_band, kAnyStation);
}

WifiMode Airtime::Slowest(const Rates& rates, uint32_t bytes, HeRu::RuSpec unit, Time limit) const {
  for (const auto& [neededDb, mode] : rates) {
    if (Of(bytes, unit, mode) <= limit) return mode;
  }
  return rates.back().second;
}

}  // namespace ns3::aoi
