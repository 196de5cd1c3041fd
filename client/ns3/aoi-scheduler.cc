#include "aoi-scheduler.h"

#include <cmath>

#include "aoi-versions.h"
#include "ns3/ampdu-subframe-header.h"
#include "ns3/boolean.h"
#include "ns3/constant-rate-wifi-manager.h"
#include "ns3/he-phy.h"
#include "ns3/simulator.h"
#include "ns3/string.h"
#include "sample-tag.h"

namespace ns3 {
namespace {

using aoi::kLink;

constexpr size_t kDefaultAges = 200;
// Its multiples spread evenly over an epoch, however many there are.
constexpr double kGoldenRatio = 0.618;

// Of the access points in this simulation.
std::set<std::string> g_ids;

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
          .AddAttribute("ServerTimeout", "How long to wait for it at the start, in real time.",
                        TimeValue(Seconds(10)), MakeTimeAccessor(&Self::m_serverTimeout),
                        MakeTimeChecker(Time()))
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
          .AddAttribute("UlPsduSize", "The least bytes that a trigger leaves time for.",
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

std::vector<double> AoiMultiUserScheduler::LinearCosts(double weight) {
  std::vector<double> costs;
  for (size_t age = 1; age <= kDefaultAges; ++age) costs.push_back(weight * age);
  return costs;
}

bool AoiMultiUserScheduler::CanPoll(Ptr<ApWifiMac> mac, Mac48Address station) {
  for (uint8_t tid = 0; tid < 8; ++tid) {
    if (aoi::ReceivesBlocks(mac, station, tid)) return true;
  }
  return false;
}

void AoiMultiUserScheduler::DoInitialize() {
  const Ptr<WifiPhy> phy = m_apMac->GetWifiPhy();
  if (!DynamicCast<ConstantRateWifiManager>(m_apMac->GetWifiRemoteStationManager())) {
    m_rates = aoi::RatesOf(phy);
  }
  phy->TraceConnectWithoutContext("MonitorSnifferRx",
                                  MakeCallback(&AoiMultiUserScheduler::Hear, this));
  // Or an access point with no downlink traffic would never ask for the medium.
  SetAttribute("AccessReqInterval", TimeValue(m_epoch));
  SetAttribute("DelayAccessReqUponAccess", BooleanValue(false));
  // Neighbours that asked for it at the same instants would collide in every epoch.
  m_phase = Seconds(m_epoch.GetSeconds() * std::fmod(g_ids.size() * kGoldenRatio, 1));
  Simulator::Schedule(m_phase, [this] { MultiUserScheduler::DoInitialize(); });
  const std::string wanted = m_id;
  for (int n = 2; !g_ids.insert(m_id).second; ++n) m_id = aoi::Text(wanted, "-", n);
}

void AoiMultiUserScheduler::DoDispose() {
  if (IsInitialized()) g_ids.erase(m_id);
  m_symptoms.Conclude(m_id);
  m_driver.reset();
  MultiUserScheduler::DoDispose();
}

MultiUserScheduler::TxFormat AoiMultiUserScheduler::SelectTxFormat() {
  // By the clock, since to count triggers would understate the ages on a busy medium.
  const int64_t slot = (Simulator::Now() - m_phase).GetTimeStep() / m_epoch.GetTimeStep();
  const bool hasDownlink = m_edca->PeekNextMpdu(kLink) != nullptr;
  // Or triggers that fill their epochs would leave it no turn, not even for ARP.
  if (std::exchange(m_hasJustPolled, false) && hasDownlink) return SU_TX;
  try {
    if (m_enabled && slot > m_slot) {
      ReportEpoch();
      m_slot = slot;
      FollowStations();
      m_hasJustPolled = m_driver && PrepareTrigger(m_driver->Assignments(slot));
      if (m_hasJustPolled) return UL_MU_TX;
    }
  } catch (const aoisched::Error& error) {
    aoi::Fail(error.what());
  }
  return hasDownlink ? SU_TX : NO_TX;
}

void AoiMultiUserScheduler::FollowStations() {
  std::map<uint16_t, Mac48Address> stations;
  for (const auto& [aid, address] : m_apMac->GetStaList(kLink)) {
    // The list has a station from the moment that it asks to associate.
    if (!m_apMac->GetWifiRemoteStationManager()->IsAssociated(address)) continue;
    m_symptoms.associated.insert(address);
    if (CanPoll(m_apMac, address)) stations[m_apMac->GetAssociationId(address, kLink)] = address;
  }
  if (stations == m_stations && !(m_driver && m_costsHaveChanged)) return;
  m_stations = stations;
  m_costsHaveChanged = false;

  aoisched::AccessPoint self{m_id, {}, {}, {m_policy, m_estimator}};
  for (const auto& [aid, address] : stations) {
    m_symptoms.pollable.insert(address);
    const auto& costs = m_costs.count(address) ? m_costs[address] : LinearCosts(1);
    self.users.push_back({aoi::Text(address), costs});
  }
  size_t units = m_resourceUnits, central = 0;
  HeRu::GetEqualSizedRusForStations(m_apMac->GetWifiPhy()->GetChannelWidth(), units, central);
  for (size_t unit = 1; unit <= units; ++unit) self.channels.push_back({std::to_string(unit)});
  if (!m_driver) return Connect(self);
  m_driver->Update(self);
}

void AoiMultiUserScheduler::Connect(const aoisched::AccessPoint& self) {
  aoisched::Options options;
  options.frame = m_frame;
  options.lock_step = options.reset = true;
  m_driver = std::make_unique<aoisched::Driver>(aoisched::Connection{{m_server}}, self, options);
  using Wait = aoisched::Driver::Seconds;
  const Wait all(m_serverTimeout.GetSeconds()), quiet = std::min(all, Wait(1));
  if (m_driver->Prepare(m_slot, quiet)) return;
  if (!m_driver->statistics().error.empty()) aoi::Warn("waiting for a server at " + m_server);
  if (m_driver->Prepare(m_slot, all - quiet)) return;
  aoi::Fail(aoi::Text("no server answers at ", m_server, ". Start `aoisched serve`, or set ",
                      "ns3::AoiMultiUserScheduler::Server (", m_driver->statistics().error, ")"));
}

WifiTxVector AoiMultiUserScheduler::Answers(const std::vector<aoisched::Assignment>& assignments) {
  const auto width = m_apMac->GetWifiPhy()->GetChannelWidth();
  size_t count = m_resourceUnits, central = 0;
  const auto size = HeRu::GetEqualSizedRusForStations(width, count, central);
  const auto units = HeRu::GetRusOfType(width, size);
  WifiTxVector answers;
  answers.SetPreambleType(WIFI_PREAMBLE_HE_TB);
  answers.SetChannelWidth(width);
  for (const aoisched::Assignment& grant : assignments) {
    const Mac48Address station(grant.user_id.c_str());
    WifiMacHeader header(WIFI_MAC_QOSDATA);
    header.SetAddr1(station);
    header.SetAddr2(m_apMac->GetAddress());
    WifiTxVector alone = m_apMac->GetWifiRemoteStationManager()->GetDataTxVector(header, width);
    // ns-3's rate managers learn only from the downlink, which may have been silent for long.
    if (!m_rates.empty()) {
      alone.SetMode(m_uplinks[station].Mode(m_rates, HeRu::GetBandwidth(size)));
      alone.SetNss(1);
    } else if (alone.GetModulationClass() < WIFI_MOD_CLASS_HE) {
      aoi::Fail(aoi::Text("a trigger needs an HeMcs as DataMode, and not ", alone.GetMode()));
    }
    answers.SetHeMuUserInfo(
        m_apMac->GetAssociationId(station, kLink),
        {units.at(std::stoi(grant.channel_id) - 1), aoi::Rate(alone.GetMode()), alone.GetNss()});
    answers.SetGuardInterval(alone.GetGuardInterval());
    answers.SetBssColor(alone.GetBssColor());
  }
  return answers;
}

bool AoiMultiUserScheduler::PrepareTrigger(const std::vector<aoisched::Assignment>& assignments) {
  const Ptr<WifiPhy> phy = m_apMac->GetWifiPhy();
  if (m_allowedWidth < phy->GetChannelWidth()) return false;
  if (assignments.empty()) {
    m_outcomes.emplace();
    return false;
  }
  WifiTxVector answers = Answers(assignments);
  CtrlTriggerHeader& trigger = m_trigger.trigger = {TriggerFrameType::BASIC_TRIGGER, answers};
  answers.SetGuardInterval(trigger.GetGuardInterval());
  Time longest;
  for (auto& user : trigger) {
    user.SetBasicTriggerDepUserInfo(0, 0, m_edca->GetAccessCategory());
    const uint16_t aid = user.GetAid12();
    const uint32_t bytes = std::max(m_psduSize, m_uplinks[m_stations.at(aid)].Bytes());
    longest = Max(longest, phy->CalculateTxDuration(bytes, answers, phy->GetPhyBand(), aid));
  }
  if (const Time most = GetPpduMaxTime(WIFI_PREAMBLE_HE_TB); longest > most) {
    m_symptoms.Say(m_id, "a frame is too long for any trigger at its rate. Lower ResourceUnits");
    longest = most - MicroSeconds(16);  // The length is rounded up to a symbol.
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
#else
  const auto frame = GetTriggerFrame(trigger);
  const auto exchanges = m_heFem;
#endif
  // Where rates vary, the trigger and its acknowledgement go at the one that reaches every station.
  const auto to = m_rates.empty() ? frame->GetHeader().GetAddr1() : Mac48Address::GetBroadcast();
  parameters.m_txVector = aoi::ControlVector(m_apMac, to);
  m_trigger.macHdr = frame->GetHeader();
  if (!exchanges->TryAddMpdu(frame, parameters, m_availableTime)) return false;
  if (auto* answer = dynamic_cast<WifiUlMuMultiStaBa*>(parameters.m_acknowledgment.get());
      answer && !m_rates.empty()) {
    answer->multiStaBaTxVector = parameters.m_txVector;
    aoi::ForgetDuration(*answer);
  }

  m_outcomes.emplace();
  for (const aoisched::Assignment& grant : assignments) {
    const Mac48Address station(grant.user_id.c_str());
    // A station that missed the trigger cannot be told from one whose answer was lost.
    (*m_outcomes)[station] = {grant.user_id, grant.channel_id, aoisched::Result::kLost};
    m_unanswered.insert(station);
  }
  ++m_symptoms.triggers;
  m_symptoms.overlongTriggers += m_ppduDuration > m_epoch;
  m_symptoms.grants += assignments.size();
  m_symptoms.Review(m_id);
  return true;
}

void AoiMultiUserScheduler::Hear(Ptr<const Packet> frame, uint16_t, WifiTxVector vector,
                                 MpduInfo part, SignalNoiseDbm power, uint16_t aid) {
  const Ptr<Packet> packet = frame->Copy();
  uint32_t bytes = packet->GetSize();
  if (AmpduSubframeHeader delimiter; part.type != NORMAL_MPDU) {
    packet->RemoveHeader(delimiter);
    bytes = delimiter.GetLength();
  }
  WifiMacHeader header;
  packet->PeekHeader(header);
  if (header.IsAck() || header.IsCts() || header.GetAddr1() != m_apMac->GetAddress()) return;
  const Mac48Address station = header.GetAddr2();
  aoi::Uplink& uplink = m_uplinks[station];
  const bool isAnswer = vector.IsUlMu();
  uplink.Heard(power.signal - power.noise, isAnswer
                                               ? HeRu::GetBandwidth(vector.GetRu(aid).GetRuType())
                                               : vector.GetChannelWidth());
  if (header.HasData()) {
    uplink.Carried(bytes);
    const bool couldWait = m_enabled && m_symptoms.pollable.count(station);
    SampleTag tag;
    packet->PeekPacketTag(tag);
    if (couldWait && tag.IsSample()) {
      ++(isAnswer ? m_symptoms.polledFrames : m_symptoms.contendedFrames);
    }
  }
  if (!isAnswer || !m_outcomes || !m_outcomes->count(station)) return;
  m_unanswered.erase(station);
  HearAnswer(header, *packet, m_outcomes->at(station));
}

void AoiMultiUserScheduler::HearAnswer(const WifiMacHeader& header, const Packet& packet,
                                       aoisched::Outcome& outcome) {
  const Mac48Address station = header.GetAddr2();
  const auto hasNothing = [&] {
    if (outcome.result == aoisched::Result::kLost) outcome.result = aoisched::Result::kEmpty;
  };
  m_symptoms.blockAckRequests += header.IsBlockAckReq();
  if (!header.IsQosData()) return;
  if (!header.HasData()) {
    // A station also sends a QoS Null if its frame does not fit, or waits for an acknowledgement.
    const uint8_t queued = header.GetQosQueueSize();
    if (!queued) return hasNothing();
    return m_uplinks[station].HeldBack(queued);
  }
  // After a lost acknowledgement a frame comes again, and the MAC drops it. That says nothing of
  // the station's samples, so it stays a loss.
  const uint16_t sequence = header.GetSequenceNumber();
  const auto [last, is_first] = m_lastSequence.insert({{station, header.GetQosTid()}, sequence});
  if (!is_first && std::exchange(last->second, sequence) == sequence) return;

  const Time sent = Simulator::Now() - m_ppduDuration;
  SampleTag tag(sent);
  packet.PeekPacketTag(tag);
  if (!tag.IsSample()) return hasNothing();
  const int64_t age =
      std::max<int64_t>((sent - tag.taken).GetTimeStep() / m_epoch.GetTimeStep(), 0);
  if (outcome.result != aoisched::Result::kDelivered || age < outcome.sample_age_epochs) {
    outcome.result = aoisched::Result::kDelivered;
    outcome.sample_age_epochs = age;
  }
}

// The outcomes of a trigger are final once the access point has the medium again.
void AoiMultiUserScheduler::ReportEpoch() {
  for (const Mac48Address& station : std::exchange(m_unanswered, {})) m_uplinks[station].Missed();
  if (!m_outcomes) return;
  std::vector<aoisched::Outcome> outcomes;
  for (const auto& [station, outcome] : *m_outcomes) outcomes.push_back(outcome);
  m_driver->Report(m_slot, outcomes);
  m_outcomes.reset();
}

}  // namespace ns3
