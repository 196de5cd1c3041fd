// Schedules 802.11ax uplink OFDMA by age of information: one Basic Trigger an epoch, in which each
// resource unit is a channel. AoiHelper installs it, and prepares the stations. By itself:
//
//   mac.SetMultiUserScheduler("ns3::AoiMultiUserScheduler", "Frame", UintegerValue(10));
#pragma once

#include <aoisched/driver.h>

#include <map>

#include "aoi-symptoms.h"
#include "aoi-units.h"
#include "aoi-uplink.h"
#include "ns3/multi-user-scheduler.h"
#include "ns3/wifi-acknowledgment.h"
#include "ns3/wifi-phy.h"
#include "ns3/wifi-protection.h"
#include "ns3/wifi-psdu.h"

namespace ns3 {

class AoiMultiUserScheduler : public MultiUserScheduler {
 public:
  static TypeId GetTypeId();

  // What a station's ages 1, 2, … cost. Unless this is called, an age costs itself.
  void SetHoldingCosts(Mac48Address station, std::vector<double> costs);
  // The table in which an age costs `weight` times itself.
  static std::vector<double> LinearCosts(double weight);
  // Whether the station can be polled: that takes a Block Ack agreement for its uplink.
  static bool CanPoll(Ptr<ApWifiMac> mac, Mac48Address station);

 protected:
  void DoInitialize() override;
  void DoDispose() override;

 private:
  // One station's part of a trigger.
  struct Grant {
    Mac48Address station;
    HeRu::RuSpec unit;
    uint32_t bytes;
    // Of which the trigger takes the MCS, the streams, the guard interval and the BSS color.
    WifiTxVector vector;
  };

  TxFormat SelectTxFormat() override;
  DlMuInfo ComputeDlMuInfo() override { return {}; }
  UlMuInfo ComputeUlMuInfo() override { return std::move(m_trigger); }

  void FollowStations();
  void Connect(const aoisched::AccessPoint& self);
  bool Poll(const std::vector<aoisched::Assignment>& assignments);
  Grant GrantOf(const aoisched::Assignment& assignment);
  Time AnswerLimit(const std::vector<Grant>& grants);
  std::vector<Grant> FittedToEpoch(const std::vector<Grant>& grants);
  bool PrepareTrigger(const std::vector<Grant>& grants);
  void Hear(Ptr<const Packet> frame, uint16_t, WifiTxVector vector, MpduInfo part,
            SignalNoiseDbm power, uint16_t aid);
  void HearAnswer(const WifiMacHeader& header, const Packet& packet, aoisched::Outcome& outcome);
  void ReportEpoch();

  // Attributes.
  std::string m_server, m_id, m_policy, m_estimator;
  Time m_epoch, m_serverTimeout;
  uint32_t m_frame, m_resourceUnits, m_psduSize;
  bool m_choosesUnits, m_enabled;

  std::unique_ptr<aoisched::Driver> m_driver;
  std::map<Mac48Address, std::vector<double>> m_costs;
  bool m_costsHaveChanged = false;
  std::map<uint16_t, Mac48Address> m_stations;
  std::vector<aoi::Unit> m_units;
  std::map<Mac48Address, aoi::Uplink> m_uplinks;
  // Empty if the uplink keeps to the rate of a ConstantRateWifiManager.
  aoi::Rates m_rates;
  // By station and traffic identifier.
  std::map<std::pair<Mac48Address, uint8_t>, uint16_t> m_lastSequence;
  aoi::Symptoms m_symptoms;
  // When its epoch 0 starts.
  Time m_phase;
  int64_t m_slot = -1;
  bool m_hasJustPolled = false;
  // Of the epoch on the air, if it is still to be reported.
  std::optional<std::map<Mac48Address, aoisched::Outcome>> m_outcomes;
  std::set<Mac48Address> m_unanswered;
  UlMuInfo m_trigger;
  Time m_ppduDuration;
};

}  // namespace ns3
