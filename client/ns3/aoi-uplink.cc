#include "aoi-uplink.h"

#include <algorithm>
#include <cmath>

#include "ns3/he-phy.h"

namespace ns3::aoi {
namespace {

// That of IdealWifiManager.
constexpr double kBitErrorRate = 1e-6;
constexpr double kMarginDb = 3, kDbPerMiss = 3, kWeightOfNews = 0.25;
constexpr size_t kRecentFrames = 8;
constexpr uint32_t kDelimiterBytes = 4, kLargestFrameBytes = 2'346;
// A station reports its queue in such units. Within one, the room grows by a step at each poll.
constexpr uint32_t kQueueUnitBytes = 256, kStepBytes = 32;

double Decibels(double ratio) { return 10 * std::log10(ratio); }

}  // namespace

Rates RatesOf(Ptr<WifiPhy> phy) {
  Rates rates;
  // 1024-QAM is not for small resource units.
  for (uint8_t index = 0; index <= 9; ++index) {
    WifiTxVector vector;
    vector.SetMode(HePhy::GetHeMcs(index));
    vector.SetChannelWidth(phy->GetChannelWidth());
    rates.emplace_back(Decibels(phy->CalculateSnr(vector, kBitErrorRate)), vector.GetMode());
  }
  return rates;
}

void Uplink::Heard(double snrDb, double megahertz) {
  m_hasMissed = false;
  const double heard = snrDb + Decibels(megahertz);
  m_snrDb = m_snrDb ? *m_snrDb + kWeightOfNews * (heard - *m_snrDb) : heard;
}

// Only frames that arrive are measured, so without this a rate that is too high would stay.
void Uplink::Missed() {
  m_hasMissed = true;
  if (m_snrDb) m_snrDb = std::max(*m_snrDb - kDbPerMiss, 0.0);
}

WifiMode Uplink::Mode(const Rates& rates, double megahertz) const {
  WifiMode best = rates.front().second;
  for (const auto& [neededDb, mode] : rates) {
    if (m_snrDb && *m_snrDb - Decibels(megahertz) >= neededDb + kMarginDb) best = mode;
  }
  return best;
}

void Uplink::Carried(uint32_t frameBytes) {
  m_heldBytes = m_leastHeldBytes = 0;
  m_recentBytes.push_back(frameBytes);
  if (m_recentBytes.size() > kRecentFrames) m_recentBytes.pop_front();
}

void Uplink::HeldBack(uint8_t queueSize) {
  m_heldBytes = std::min<uint32_t>(kQueueUnitBytes * queueSize, kLargestFrameBytes);
  const uint32_t tooFew = std::max(kQueueUnitBytes * (queueSize - 1), LeastBytes());
  m_leastHeldBytes = std::min(tooFew + kStepBytes, m_heldBytes);
}

uint32_t Uplink::Room(uint32_t heldBytes) const {
  uint32_t most = heldBytes;
  for (const uint32_t bytes : m_recentBytes) most = std::max(most, bytes);
  return most + kDelimiterBytes;
}

}  // namespace ns3::aoi
