#include "aoi-scheduler.h"

#include <numeric>
#include <sstream>

#include "ns3/ampdu-subframe-header.h"
#include "ns3/boolean.h"
#include "ns3/he-configuration.h"
#include "ns3/he-frame-exchange-manager.h"
#include "ns3/he-phy.h"
#include "ns3/simulator.h"
#include "ns3/string.h"
#include "ns3/uinteger.h"
#include "sample-tag.h"

namespace ns3 {
namespace {

constexpr uint8_t kLink = 0;
constexpr size_t kDefaultAges = 200;

std::string Named(Mac48Address address) {
  std::ostringstream name;
  name << address;
  return name.str();
}

}  // namespace

NS_OBJECT_ENSURE_REGISTERED(AoiMultiUserScheduler);

TypeId AoiMultiUserScheduler::GetTypeId() {
  using Self = AoiMultiUserScheduler;
  static const TypeId id =
      TypeId("ns3::AoiMultiUserScheduler")
          .SetParent<MultiUserScheduler>()
          .AddConstructor<Self>()
          .AddAttribute("Server", "HOST:PORT of aoisched.", StringValue("127.0.0.1:50051"),
                        MakeStringAccessor(&Self::m_server), MakeStringChecker())
          .AddAttribute("Id", "The access point's id there. A run replaces what had that id.",
                        StringValue("ns3"), MakeStringAccessor(&Self::m_id), MakeStringChecker())
          .AddAttribute("Policy", "The policy.", StringValue("priced"),
                        MakeStringAccessor(&Self::m_policy), MakeStringChecker())
          .AddAttribute("Estimator", "The estimator.", StringValue("link"),
                        MakeStringAccessor(&Self::m_estimator), MakeStringChecker())
          .AddAttribute("Epoch", "The time between triggers.", TimeValue(MilliSeconds(1)),
                        MakeTimeAccessor(&Self::m_epoch), MakeTimeChecker(MicroSeconds(100)))
          .AddAttribute("Frame",
                        "The epochs in a plan, which is made a frame ahead unless it is 1.",
                        UintegerValue(1), MakeUintegerAccessor(&Self::m_frame),
                        MakeUintegerChecker<uint32_t>(1, 256))
          .AddAttribute("ResourceUnits", "The most units of one size to cut the channel into.",
                        UintegerValue(4), MakeUintegerAccessor(&Self::m_resourceUnits),
                        MakeUintegerChecker<uint32_t>(1, 37))
          .AddAttribute("UlPsduSize", "The bytes that a trigger leaves time for.",
                        UintegerValue(256), MakeUintegerAccessor(&Self::m_psduSize),
                        MakeUintegerChecker<uint32_t>(64))
          .AddAttribute("Enabled", "Whether it polls.", BooleanValue(true),
                        MakeBooleanAccessor(&Self::m_enabled), MakeBooleanChecker());
  return id;
}

void AoiMultiUserScheduler::SetHoldingCosts(Mac48Address station, std::vector<double> costs) {
  m_costs[station] = std::move(costs);
  m_costsHaveChanged = true;
}

bool AoiMultiUserScheduler::CanPoll(Ptr<ApWifiMac> mac, Mac48Address station) {
  for (uint8_t tid = 0; tid < 8; ++tid) {
#ifdef AOISCHED_NS3_44
    if (mac->GetBaAgreementEstablishedAsRecipient(station, tid)) return true;
#else
    const auto exchanges = DynamicCast<HtFrameExchangeManager>(mac->GetFrameExchangeManager());
    if (exchanges->GetBaAgreementEstablished(station, tid)) return true;
#endif
  }
  return false;
}

void AoiMultiUserScheduler::DoInitialize() {
  // Or an access point with no downlink traffic would never ask for the medium.
  SetAttribute("AccessReqInterval", TimeValue(m_epoch));
  SetAttribute("DelayAccessReqUponAccess", BooleanValue(false));
  m_apMac->GetWifiPhy()->TraceConnectWithoutContext(
      "MonitorSnifferRx", MakeCallback(&AoiMultiUserScheduler::Hear, this));
  MultiUserScheduler::DoInitialize();
}

void AoiMultiUserScheduler::DoDispose() {
  m_driver.reset();
  MultiUserScheduler::DoDispose();
}

MultiUserScheduler::TxFormat AoiMultiUserScheduler::SelectTxFormat() {
  // By the clock, since to count triggers would understate the ages on a busy medium.
  const int64_t slot = Simulator::Now().GetTimeStep() / m_epoch.GetTimeStep();
  if (m_enabled && slot > m_slot) {
    ReportEpoch();
    m_slot = slot;
    FollowStations();
    if (m_driver && PrepareTrigger(m_driver->Assignments(slot))) return UL_MU_TX;
  }
  return m_edca->PeekNextMpdu(kLink) ? SU_TX : NO_TX;
}

void AoiMultiUserScheduler::FollowStations() {
  std::map<uint16_t, Mac48Address> stations;
  for (const auto& entry : m_apMac->GetStaList(kLink)) {
    if (CanPoll(m_apMac, entry.second)) stations.insert(entry);
  }
  if (stations == m_stations && !(m_driver && m_costsHaveChanged)) return;
  m_stations = stations;
  m_costsHaveChanged = false;

  aoisched::AccessPoint self{m_id, {}, {}, {m_policy, m_estimator}};
  std::vector<double> ages(kDefaultAges);
  std::iota(ages.begin(), ages.end(), 1);
  for (const auto& [aid, address] : stations) {
    self.users.push_back({Named(address), m_costs.count(address) ? m_costs[address] : ages});
  }
  size_t units = m_resourceUnits, central = 0;
  HeRu::GetEqualSizedRusForStations(m_apMac->GetWifiPhy()->GetChannelWidth(), units, central);
  for (size_t unit = 1; unit <= units; ++unit) self.channels.push_back({std::to_string(unit)});
  if (m_driver) return m_driver->Update(self);

  aoisched::Options options;
  options.frame = m_frame;
  options.lock_step = options.reset = true;
  m_driver = std::make_unique<aoisched::Driver>(aoisched::Connection{{m_server}}, self, options);
}

bool AoiMultiUserScheduler::PrepareTrigger(const std::vector<aoisched::Assignment>& assignments) {
  const Ptr<WifiPhy> phy = m_apMac->GetWifiPhy();
  const auto width = phy->GetChannelWidth();
  if (m_allowedWidth < width) return false;
  if (assignments.empty()) {
    m_outcomes.emplace();
    return false;
  }
  const auto manager = m_apMac->GetWifiRemoteStationManager();
  size_t count = m_resourceUnits, central = 0;
  const auto units =
      HeRu::GetRusOfType(width, HeRu::GetEqualSizedRusForStations(width, count, central));

  WifiTxVector answers;
  answers.SetPreambleType(WIFI_PREAMBLE_HE_TB);
  answers.SetChannelWidth(width);
  std::map<Mac48Address, aoisched::Outcome> outcomes;
  for (const auto& [user_id, channel_id, index] : assignments) {
    const Mac48Address station(user_id.c_str());
    WifiMacHeader header(WIFI_MAC_QOSDATA);
    header.SetAddr1(station);
    header.SetAddr2(m_apMac->GetAddress());
    const WifiTxVector alone = manager->GetDataTxVector(header, width);
#ifdef AOISCHED_NS3_44
    const auto rate = alone.GetMode().GetMcsValue();
#else
    const auto rate = alone.GetMode();
#endif
    answers.SetHeMuUserInfo(m_apMac->GetAssociationId(station, kLink),
                            {units.at(std::stoi(channel_id) - 1), rate, alone.GetNss()});
    answers.SetGuardInterval(alone.GetGuardInterval());
    answers.SetBssColor(alone.GetBssColor());
    // A station that missed the trigger cannot be told from one whose answer was lost.
    outcomes[station] = {user_id, channel_id, aoisched::Result::kLost};
  }

  CtrlTriggerHeader& trigger = m_trigger.trigger = {TriggerFrameType::BASIC_TRIGGER, answers};
  answers.SetGuardInterval(trigger.GetGuardInterval());
  Time longest;
  for (auto& user : trigger) {
    user.SetBasicTriggerDepUserInfo(0, 0, m_edca->GetAccessCategory());
    longest = Max(
        longest, phy->CalculateTxDuration(m_psduSize, answers, phy->GetPhyBand(), user.GetAid12()));
  }
  const auto length =
      HePhy::ConvertHeTbPpduDurationToLSigLength(longest, answers, phy->GetPhyBand());
  trigger.SetUlLength(length.first);
  m_ppduDuration = length.second;

  WifiTxParameters& parameters = m_trigger.txParams;
  parameters.Clear();
#ifdef AOISCHED_NS3_44
  const auto frame = GetTriggerFrame(trigger, kLink);
  const auto exchanges = GetHeFem(kLink);
  parameters.m_txVector = manager->GetRtsTxVector(frame->GetHeader().GetAddr1(), width);
#else
  const auto frame = GetTriggerFrame(trigger);
  const auto exchanges = m_heFem;
  parameters.m_txVector = manager->GetRtsTxVector(frame->GetHeader().GetAddr1());
#endif
  m_trigger.macHdr = frame->GetHeader();
  if (!exchanges->TryAddMpdu(frame, parameters, m_availableTime)) return false;
  m_outcomes = std::move(outcomes);
  return true;
}

void AoiMultiUserScheduler::Hear(Ptr<const Packet> frame, uint16_t, WifiTxVector vector,
                                 MpduInfo part, SignalNoiseDbm, uint16_t) {
  if (!m_outcomes || !vector.IsUlMu()) return;
  const Ptr<Packet> packet = frame->Copy();
  if (AmpduSubframeHeader delimiter; part.type != NORMAL_MPDU) packet->RemoveHeader(delimiter);
  WifiMacHeader header;
  packet->PeekHeader(header);
  const auto found = m_outcomes->find(header.GetAddr2());
  if (found == m_outcomes->end()) return;
  aoisched::Outcome& outcome = found->second;
  if (!header.HasData()) {
    // A station also sends a QoS Null while its frame waits for an acknowledgement.
    const bool has_nothing = header.IsQosData() && header.GetQosQueueSize() == 0;
    if (has_nothing && outcome.result == aoisched::Result::kLost) {
      outcome.result = aoisched::Result::kEmpty;
    }
    return;
  }
  // After a lost acknowledgement a frame comes again, and the MAC drops it. That says nothing of
  // the station's samples, so it stays a loss.
  const auto [last, is_first] = m_lastSequence.emplace(found->first, header.GetSequenceNumber());
  if (!is_first && header.GetSequenceNumber() == last->second) return;
  last->second = header.GetSequenceNumber();

  const Time sent = Simulator::Now() - m_ppduDuration;
  SampleTag tag(sent);
  packet->PeekPacketTag(tag);
  const int64_t age =
      std::max<int64_t>((sent - tag.taken).GetTimeStep() / m_epoch.GetTimeStep(), 0);
  if (outcome.result != aoisched::Result::kDelivered || age < outcome.sample_age_epochs) {
    outcome.result = aoisched::Result::kDelivered;
    outcome.sample_age_epochs = age;
  }
}

// The outcomes of a trigger are final once the access point has the medium again.
void AoiMultiUserScheduler::ReportEpoch() {
  if (!m_outcomes) return;
  std::vector<aoisched::Outcome> outcomes;
  for (const auto& [station, outcome] : *m_outcomes) outcomes.push_back(outcome);
  m_driver->Report(m_slot, outcomes);
  m_outcomes.reset();
}

}  // namespace ns3
