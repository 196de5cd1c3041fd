// What an access point learns of one station's uplink from the frames that it hears: how fast the
// station can send, and how much room its frames need.
#pragma once

#include <deque>
#include <optional>

#include "ns3/wifi-mode.h"
#include "ns3/wifi-phy.h"

namespace ns3::aoi {

// The HE rates for one stream, each with the SNR in dB that it needs, from the slowest up.
using Rates = std::vector<std::pair<double, WifiMode>>;
Rates RatesOf(Ptr<WifiPhy> phy);

class Uplink {
 public:
  void Heard(double snrDb, double megahertz);
  void Missed();
  // Whether nothing has been heard since it missed a poll.
  bool HasMissed() const { return m_hasMissed; }
  WifiMode Mode(const Rates& rates, double megahertz) const;

  void Carried(uint32_t frameBytes);
  // It answered with no data, though its queue holds so many units of 256 bytes.
  void HeldBack(uint8_t queueSize);
  // The room that is sure to hold its next frame, and the least that is worth a try. They differ
  // while the frame is known only by the size of the queue, which is rounded up.
  uint32_t Bytes() const { return Room(m_heldBytes); }
  uint32_t LeastBytes() const { return Room(m_leastHeldBytes); }

 private:
  uint32_t Room(uint32_t heldBytes) const;

  // As it would be in 1 MHz: a station puts all its power into whatever width it gets.
  std::optional<double> m_snrDb;
  bool m_hasMissed = false;
  std::deque<uint32_t> m_recentBytes;
  uint32_t m_heldBytes = 0, m_leastHeldBytes = 0;
};

}  // namespace ns3::aoi
