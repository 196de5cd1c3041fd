// How much of an epoch is left for the answers to a trigger, and at which MCS a frame fits there.
#pragma once

#include "aoi-uplink.h"
#include "ns3/ap-wifi-mac.h"
#include "ns3/qos-txop.h"

namespace ns3::aoi {

// What it takes to poll so many stations, apart from their answers: AIFS, the mean backoff, the
// trigger, and the Multi-STA Block Ack, with a SIFS on either side of the answers.
Time PollingOverhead(Ptr<ApWifiMac> mac, Ptr<QosTxop> txop, size_t stations);

// The longest HE TB PPDU, less the symbol up to which a trigger's length is rounded.
Time LongestAnswer();

// The durations of the HE TB PPDUs that an access point can ask for.
class Airtime {
 public:
  explicit Airtime(Ptr<ApWifiMac> mac);

  auto Guard() const { return m_vector.GetGuardInterval(); }
  Time Of(uint32_t bytes, HeRu::RuSpec unit, WifiMode mode) const;
  // The slowest of the rates at which the frame takes no longer than `limit`, or else the fastest.
  WifiMode Slowest(const Rates& rates, uint32_t bytes, HeRu::RuSpec unit, Time limit) const;

 private:
  WifiTxVector m_vector;
  WifiPhyBand m_band;
};

}  // namespace ns3::aoi
