#include "aoi-helper.h"

#include <cmath>

#include "aoi-messages.h"
#include "aoi-newest-queue.h"
#include "aoi-station.h"
#include "ns3/boolean.h"
#include "ns3/he-configuration.h"
#include "ns3/node.h"
#include "ns3/spectrum-wifi-phy.h"
#include "ns3/uinteger.h"
#include "ns3/wifi-net-device.h"
#include "sample-tag.h"

namespace ns3 {
namespace {

// A QoS header, its checksum, and the delimiter before it.
constexpr uint32_t kFramingBytes = 26 + 4 + 4;

template <class Mac>
Ptr<Mac> MacOf(Ptr<NetDevice> device, bool isPolled) {
  if (!device) aoi::Fail("a device is null");
  const auto fail = [&](const std::string& lack) {
    aoi::Fail(aoi::Text("the device of node ", device->GetNode()->GetId(), " ", lack));
  };
  const auto wifi = DynamicCast<WifiNetDevice>(device);
  const auto mac = wifi ? DynamicCast<Mac>(wifi->GetMac()) : nullptr;
  if (!mac) fail("has no " + Mac::GetTypeId().GetName());
  if (!wifi->GetHeConfiguration()) fail("needs wifi.SetStandard(WIFI_STANDARD_80211ax)");
  if (isPolled && !DynamicCast<SpectrumWifiPhy>(wifi->GetPhy())) {
    fail("needs a SpectrumWifiPhyHelper: ns-3 has no OFDMA on a Yans channel");
  }
  return mac;
}

const char* PollingSwitch(const MultiUserScheduler& scheduler) {
  return dynamic_cast<const AoiMultiUserScheduler*>(&scheduler) ? "Enabled" : "EnableUlOfdma";
}

bool IsPolling(Ptr<MultiUserScheduler> scheduler) {
  BooleanValue polls(false);
  if (scheduler) scheduler->GetAttribute(PollingSwitch(*scheduler), polls);
  return polls.Get();
}

// ns-3's round robin does not learn how much room a frame needs, and would never get a large one.
void MakeRoom(MultiUserScheduler* roundRobin, Ptr<const Packet> packet) {
  UintegerValue bytes;
  roundRobin->GetAttribute("UlPsduSize", bytes);
  SampleTag tag;
  if (packet->PeekPacketTag(tag) && tag.IsSample() &&
      packet->GetSize() + kFramingBytes > bytes.Get()) {
    roundRobin->SetAttribute("UlPsduSize", UintegerValue(packet->GetSize() + kFramingBytes));
  }
}

}  // namespace

AoiHelper::AoiHelper(std::string scheduler) : m_scheduler(std::move(scheduler)) {
  const std::set<std::string> known = {"aoisched", "fair-round-robin", "round-robin", "edca-newest",
                                       "edca"};
  if (!known.count(m_scheduler)) {
    aoi::Fail("the scheduler must be aoisched, fair-round-robin, round-robin, edca-newest or edca");
  }
  m_factory.SetTypeId(AoiMultiUserScheduler::GetTypeId());
}

void AoiHelper::SetAttribute(const std::string& name, const AttributeValue& value) {
  m_factory.Set(name, value);
}

void AoiHelper::SetWeight(Ptr<NetDevice> station, double weight) {
  if (!(weight >= 0 && std::isfinite(weight)))
    aoi::Fail("a weight must be finite and not negative");
  SetHoldingCosts(station, AoiMultiUserScheduler::LinearCosts(weight));
}

void AoiHelper::SetHoldingCosts(Ptr<NetDevice> station, std::vector<double> costs) {
  m_costs[MacOf<StaWifiMac>(station, false)->GetAddress()] = std::move(costs);
}

Ptr<AoiProbe> AoiHelper::Install(Ptr<NetDevice> accessPoint,
                                 const NetDeviceContainer& stations) const {
  const bool polls = m_scheduler != "edca" && m_scheduler != "edca-newest";
  const auto centre = MacOf<ApWifiMac>(accessPoint, polls);
  if (centre->IsInitialized()) aoi::Fail("AoiHelper::Install must come before Simulator::Run");
  if (centre->GetObject<MultiUserScheduler>()) {
    aoi::Fail(
        "the access point has a scheduler already: leave out SetMultiUserScheduler, and call "
        "AoiHelper::Install once for each access point");
  }
  std::vector<Ptr<StaWifiMac>> macs;
  for (auto station = stations.Begin(); station != stations.End(); ++station) {
    const auto mac = MacOf<StaWifiMac>(*station, polls);
    if (mac->GetObject<aoi::Station>() || std::count(macs.begin(), macs.end(), mac)) {
      aoi::Fail(aoi::Text("the station ", mac->GetAddress(), " is given to AoiHelper twice"));
    }
    macs.push_back(mac);
  }

  const auto scheduler = polls ? CreateScheduler(centre) : nullptr;
  // First, since the others go by its tags.
  const auto probe = CreateObject<AoiProbe>(accessPoint, stations, m_port);
  for (size_t place = 0; place < macs.size(); ++place) {
    const auto mac = macs[place];
    const auto isPolling = [scheduler] { return IsPolling(scheduler); };
    mac->AggregateObject(CreateObject<aoi::Station>(mac, centre, place, isPolling));
    if (m_scheduler != "edca") aoi::NewestQueue::Install(mac);
    if (polls && m_scheduler != "aoisched") {
      mac->TraceConnectWithoutContext("MacTx", MakeBoundCallback(MakeRoom, PeekPointer(scheduler)));
    }
  }
  return probe;
}

Ptr<MultiUserScheduler> AoiHelper::CreateScheduler(Ptr<ApWifiMac> mac) const {
  const auto ours = m_factory.Create<AoiMultiUserScheduler>();
  if (m_scheduler == "aoisched") {
    for (const auto& [station, costs] : m_costs) ours->SetHoldingCosts(station, costs);
    mac->AggregateObject(ours);
    return ours;
  }
  ObjectFactory theirs("ns3::RrMultiUserScheduler");
  theirs.Set("EnableBsrp", BooleanValue(false), "DelayAccessReqUponAccess", BooleanValue(false));
  const auto copy = [&](const char* from, const char* to, auto value) {
    ours->GetAttribute(from, value);
    theirs.Set(to, value);
  };
  // Both default to 4, and theirs may have been set.
  UintegerValue units;
  ours->GetAttribute("ResourceUnits", units);
  if (units.Get() != 4) theirs.Set("NStations", units);
  copy("Epoch", "AccessReqInterval", TimeValue());
  copy("UlPsduSize", "UlPsduSize", UintegerValue());
  copy("Enabled", "EnableUlOfdma", BooleanValue());
  // It passes over a station that has reported an empty buffer, for as long as that report lives.
  if (m_scheduler == "fair-round-robin")
    mac->SetAttribute("BsrLifetime", TimeValue(MicroSeconds(1)));
  const auto scheduler = theirs.Create<MultiUserScheduler>();
  mac->AggregateObject(scheduler);
  return scheduler;
}

void AoiHelper::SetPolling(Ptr<NetDevice> accessPoint, bool polls) {
  if (const auto found = MacOf<ApWifiMac>(accessPoint, false)->GetObject<MultiUserScheduler>()) {
    found->SetAttribute(PollingSwitch(*found), BooleanValue(polls));
  }
}

}  // namespace ns3
