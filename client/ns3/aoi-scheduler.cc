#include "aoi-scheduler.h"

#include <algorithm>
#include <cmath>

#include "aoi-airtime.h"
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
// Room for the QoS Null in which a station says how much it has queued.
constexpr uint32_t kLeastPsduBytes = 64;
// Its multiples spread evenly over an epoch, however many there are.
constexpr double kGoldenRatio = 0.618;

// Of the access points in this simulation.
std::set<std::string> g_ids;

uint32_t LeastRoom(const aoi::Uplink& uplink) {
  return std::max(kLeastPsduBytes, uplink.LeastBytes());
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
          .AddAttribute("ChooseUnits",
                        "Whether each station gets a resource unit of any size, and an MCS at "
                        "which its frame fits the epoch. ResourceUnits and UlPsduSize are then "
                        "not used.",
                        TypeId::ATTR_GET | TypeId::ATTR_CONSTRUCT, BooleanValue(false),
                        MakeBooleanAccessor(&Self::m_choosesUnits), MakeBooleanChecker())
          .AddAttribute("ResourceUnits", "The most units of one size to cut the channel into.",
                        UintegerValue(4), MakeUintegerAccessor(&Self::m_resourceUnits),
                        MakeUintegerChecker<uint32_t>(1, 37))
          .AddAttribute("UlPsduSize", "The least bytes that a trigger leaves time for.",
                        UintegerValue(256), MakeUintegerAccessor(&Self::m_psduSize),
                        MakeUintegerChecker<uint32_t>(kLeastPsduBytes))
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
  if (m_choosesUnits ||
      !DynamicCast<ConstantRateWifiManager>(m_apMac->GetWifiRemoteStationManager())) {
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
      m_hasJustPolled = m_driver && Poll(m_driver->Assignments(slot));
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
  const uint16_t width = m_apMac->GetWifiPhy()->GetChannelWidth();
  m_units = m_choosesUnits ? aoi::AllUnits(width) : aoi::EqualUnits(width, m_resourceUnits);
  for (const aoi::Unit& unit : m_units) self.channels.push_back(unit.channel);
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

// Whether there is a trigger to send.
bool AoiMultiUserScheduler::Poll(const std::vector<aoisched::Assignment>& assignments) {
  if (m_allowedWidth < m_apMac->GetWifiPhy()->GetChannelWidth()) return false;
  std::vector<Grant> grants;
  for (const aoisched::Assignment& assignment : assignments) grants.push_back(GrantOf(assignment));
  if (m_choosesUnits) grants = FittedToEpoch(grants);
  if (!grants.empty() && !PrepareTrigger(grants)) return false;

  // Each is lost until its answer is heard. So is one that was left out of the trigger, from which
  // the scheduler learns that the unit is too narrow for the station.
  m_outcomes.emplace();
  for (const aoisched::Assignment& assignment : assignments) {
    (*m_outcomes)[Mac48Address(assignment.user_id.c_str())] = {
        assignment.user_id, assignment.channel_id, aoisched::Result::kLost};
  }
  for (const Grant& grant : grants) m_unanswered.insert(grant.station);
  return !grants.empty();
}

// At the rate that the station's signal allows, or else at the constant one.
AoiMultiUserScheduler::Grant AoiMultiUserScheduler::GrantOf(
    const aoisched::Assignment& assignment) {
  const Mac48Address station(assignment.user_id.c_str());
  const aoi::Uplink& uplink = m_uplinks[station];
  const auto unit = std::find_if(m_units.begin(), m_units.end(), [&](const aoi::Unit& each) {
    return each.channel.id == assignment.channel_id;
  });
  if (unit == m_units.end()) aoi::Fail("there is no resource unit " + assignment.channel_id);
  WifiMacHeader header(WIFI_MAC_QOSDATA);
  header.SetAddr1(station);
  header.SetAddr2(m_apMac->GetAddress());
  WifiTxVector vector = m_apMac->GetWifiRemoteStationManager()->GetDataTxVector(
      header, m_apMac->GetWifiPhy()->GetChannelWidth());
  // ns-3's rate managers learn only from the downlink, which may have been silent for long.
  if (!m_rates.empty()) {
    vector.SetMode(uplink.Mode(m_rates, aoi::Megahertz(unit->spec.GetRuType())));
    vector.SetNss(1);
  } else if (vector.GetModulationClass() < WIFI_MOD_CLASS_HE) {
    aoi::Fail(aoi::Text("a trigger needs an HeMcs as DataMode, and not ", vector.GetMode()));
  }
  if (m_choosesUnits) vector.SetGuardInterval(aoi::Airtime(m_apMac).Guard());
  const uint32_t bytes = std::max(m_choosesUnits ? kLeastPsduBytes : m_psduSize, uplink.Bytes());
  return {station, unit->spec, bytes, vector};
}

// The longest that the answers may take. That is what the epoch leaves, unless a station could then
// never be polled.
Time AoiMultiUserScheduler::AnswerLimit(const std::vector<Grant>& grants) {
  const aoi::Airtime airtime(m_apMac);
  const HeRu::RuSpec widest = m_units.back().spec;
  const Time left = m_epoch - aoi::PollingOverhead(m_apMac, m_edca, grants.size());
  Time limit = left;
  for (const Grant& grant : grants) {
    const aoi::Uplink& uplink = m_uplinks[grant.station];
    if (airtime.Of(LeastRoom(uplink), widest, m_rates.back().second) <= left) continue;
    m_symptoms.Say(m_id,
                   "a frame does not fit an Epoch on any resource unit at any MCS, so epochs are "
                   "passed over. Lengthen Epoch");
    // No other unit would keep to the epoch either, so it is polled on the one that it has.
    limit = Max(limit, airtime.Of(grant.bytes, grant.unit, grant.vector.GetMode()));
  }
  return Min(limit, aoi::LongestAnswer());
}

// The answers take as long as the slowest needs at the rate that its signal allows, within the
// limit. They all last equally long, so each then gets the most robust MCS that fits that time.
std::vector<AoiMultiUserScheduler::Grant> AoiMultiUserScheduler::FittedToEpoch(
    const std::vector<Grant>& grants) {
  const aoi::Airtime airtime(m_apMac);
  const Time limit = AnswerLimit(grants);
  std::vector<Grant> fitting;
  Time needed;
  for (Grant grant : grants) {
    const aoi::Uplink& uplink = m_uplinks[grant.station];
    if (airtime.Of(grant.bytes, grant.unit, grant.vector.GetMode()) > limit) {
      grant.bytes = LeastRoom(uplink);
    }
    if (airtime.Of(grant.bytes, grant.unit, m_rates.back().second) > limit) continue;
    fitting.push_back(grant);
    // After a miss, its signal may be far weaker than when it was last heard.
    const WifiMode mode = uplink.HasMissed() ? m_rates.front().second : grant.vector.GetMode();
    needed = Max(needed, airtime.Of(grant.bytes, grant.unit, mode));
  }
  for (Grant& grant : fitting) {
    grant.vector.SetMode(airtime.Slowest(m_rates, grant.bytes, grant.unit, Min(needed, limit)));
  }
  return fitting;
}

bool AoiMultiUserScheduler::PrepareTrigger(const std::vector<Grant>& grants) {
  const Ptr<WifiPhy> phy = m_apMac->GetWifiPhy();
  WifiTxVector answers;
  answers.SetPreambleType(WIFI_PREAMBLE_HE_TB);
  answers.SetChannelWidth(phy->GetChannelWidth());
  for (const auto& [station, unit, bytes, vector] : grants) {
    answers.SetHeMuUserInfo(m_apMac->GetAssociationId(station, kLink),
                            {unit, aoi::Rate(vector.GetMode()), vector.GetNss()});
    answers.SetGuardInterval(vector.GetGuardInterval());
    answers.SetBssColor(vector.GetBssColor());
  }
  CtrlTriggerHeader& trigger = m_trigger.trigger = {TriggerFrameType::BASIC_TRIGGER, answers};
  answers.SetGuardInterval(trigger.GetGuardInterval());
  for (auto& user : trigger) user.SetBasicTriggerDepUserInfo(0, 0, m_edca->GetAccessCategory());
  Time longest;
  for (const Grant& grant : grants) {
    const uint16_t aid = m_apMac->GetAssociationId(grant.station, kLink);
    longest = Max(longest, phy->CalculateTxDuration(grant.bytes, answers, phy->GetPhyBand(), aid));
  }
  if (longest > GetPpduMaxTime(WIFI_PREAMBLE_HE_TB)) {
    m_symptoms.Say(m_id, "a frame is too long for any trigger at its rate. Lower ResourceUnits");
    longest = aoi::LongestAnswer();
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

  ++m_symptoms.triggers;
  m_symptoms.overlongTriggers += !m_choosesUnits && m_ppduDuration > m_epoch;
  m_symptoms.grants += grants.size();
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
  uplink.Heard(power.signal - power.noise, isAnswer ? aoi::Megahertz(aoi::SizeOf(vector.GetRu(aid)))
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
