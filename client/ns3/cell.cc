// An 802.11ax cell of sensors. It prints each station's mean age, taken from the timestamps of the
// packets that the access point receives. `cell --help` lists the options.

#include <cmath>
#include <iostream>
#include <list>

#include "aoi-scheduler.h"
#include "ns3/constant-position-mobility-model.h"
#include "ns3/core-module.h"
#include "ns3/jakes-propagation-loss-model.h"
#include "ns3/multi-model-spectrum-channel.h"
#include "ns3/non-communicating-net-device.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/spectrum-wifi-helper.h"
#include "ns3/ssid.h"
#include "ns3/waveform-generator-helper.h"
#include "ns3/waveform-generator.h"
#include "sensor.h"

using namespace ns3;

namespace {

constexpr double kNearestMetres = 5, kFarthestMetres = 70;
constexpr double kUnheardDb = 1'000;

struct Settings {
  std::string scheduler = "aoisched";
  std::string samples = "fresh";
  uint32_t stations = 24;
  double seconds = 3;
  bool interference = false;
  double doppler = 0;
};

// The integral of one station's age over time.
struct Age {
  void Advance() {
    const double from = (counted - newest).GetSeconds(),
                 to = (Simulator::Now() - newest).GetSeconds();
    area += (to * to - from * from) / 2;
    counted = Simulator::Now();
  }

  Time newest, counted;
  double area = 0;
};

class Cell {
 public:
  explicit Cell(const Settings& settings) : m_settings(settings) {
    m_channel->AddPropagationLossModel(m_loss);
    m_channel->SetAttribute("MaxLossDb", DoubleValue(kUnheardDb / 2));
    m_loss->SetDefaultLoss(60);
    SpectrumWifiPhyHelper phy;
    phy.SetChannel(m_channel);
    phy.Set("ChannelSettings", StringValue("{36, 20, BAND_5GHZ, 0}"));
    phy.DisablePreambleDetectionModel();
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211ax);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue("HeMcs5"),
                                 "ControlMode", StringValue("OfdmRate6Mbps"));

    WifiMacHelper mac;
    mac.SetType("ns3::ApWifiMac", "Ssid", SsidValue(Ssid("cell")));
    if (settings.scheduler == "aoisched") {
      mac.SetMultiUserScheduler("ns3::AoiMultiUserScheduler", "Enabled", BooleanValue(false));
    } else {
      mac.SetMultiUserScheduler("ns3::RrMultiUserScheduler", "EnableBsrp", BooleanValue(false),
                                "UlPsduSize", UintegerValue(256), "AccessReqInterval",
                                TimeValue(MilliSeconds(1)), "DelayAccessReqUponAccess",
                                BooleanValue(false), "EnableUlOfdma", BooleanValue(false));
    }
    const auto centre = Placed(0);
    const auto device = DynamicCast<WifiNetDevice>(wifi.Install(phy, mac, centre).Get(0));
    device->SetReceiveCallback(MakeCallback(&Cell::Receive, this));
    m_mac = DynamicCast<ApWifiMac>(device->GetMac());
    m_centre = centre->GetObject<MobilityModel>();

    mac.SetType("ns3::StaWifiMac", "Ssid", SsidValue(Ssid("cell")), "MaxMissedBeacons",
                UintegerValue(1'000'000), "BE_BlockAckThreshold", UintegerValue(1));
    for (uint32_t n = 0; n < settings.stations; ++n) {
      const double share = n / std::max(settings.stations - 1.0, 1.0);
      const double metres = kNearestMetres + share * (kFarthestMetres - kNearestMetres);
      const auto node = Placed(metres);
      m_distances.emplace_back(node->GetObject<MobilityModel>(), metres);
      const auto station = DynamicCast<WifiNetDevice>(wifi.Install(phy, mac, node).Get(0));
      m_sensors.emplace_back(station, device->GetAddress());
      m_ages[Mac48Address::ConvertFrom(station->GetAddress())];
    }
  }

  void Run() {
    Form();
    Start();
    RunFor(Seconds(m_settings.seconds));
    for (auto& [station, age] : m_ages) {
      age.Advance();
      std::cout << station << " " << 1'000 * age.area / m_settings.seconds << " ms\n";
    }
  }

 private:
  static Ptr<Node> Placed(double metres) {
    const auto node = CreateObject<Node>();
    const auto place = CreateObject<ConstantPositionMobilityModel>();
    place->SetPosition({metres, 0, 0});
    node->AggregateObject(place);
    return node;
  }

  static void RunFor(Time length) {
    Simulator::Stop(length);
    Simulator::Run();
  }

  // It happens on a clear channel, since under fading it can take many seconds.
  void Form() {
    auto sensor = m_sensors.begin();
    for (const auto& [station, age] : m_ages) {
      while (!AoiMultiUserScheduler::CanPoll(m_mac, station) || !sensor->IsIdle()) {
        if (Simulator::Now() > Seconds(60)) throw aoisched::Error("the stations do not associate");
        sensor->Greet();
        RunFor(MilliSeconds(5));
      }
      ++sensor;
    }
  }

  void Start() {
    // Polled stations need not hear each other, and a run is three times quicker so.
    m_loss->SetDefaultLoss(kUnheardDb);
    for (const auto& [place, metres] : m_distances) {
      m_loss->SetLoss(m_centre, place, 46.7 + 30 * std::log10(metres));
    }
    m_loss->SetNext(Fading());
    if (m_settings.interference) Interfere();

    // With fixed streams, every scheduler meets the same samples.
    const auto draws = CreateObject<UniformRandomVariable>();
    int64_t stream = 100;
    draws->SetStream(stream);
    for (Sensor& sensor : m_sensors) {
      const double period = draws->GetValue(0.008, 0.024);
      Ptr<RandomVariableStream> gaps;
      if (m_settings.samples == "periodic") {
        gaps = CreateObjectWithAttributes<ConstantRandomVariable>("Constant", DoubleValue(period));
      } else if (m_settings.samples == "poisson") {
        gaps = CreateObjectWithAttributes<ExponentialRandomVariable>("Mean", DoubleValue(0.01));
        gaps->SetStream(++stream);
      }
      sensor.Start(gaps, Seconds(draws->GetValue(0, period)));
    }
    for (auto& [station, age] : m_ages) age = {Simulator::Now(), Simulator::Now()};
    const bool is_ours = m_settings.scheduler == "aoisched";
    m_mac->GetObject<MultiUserScheduler>()->SetAttribute(is_ours ? "Enabled" : "EnableUlOfdma",
                                                         BooleanValue(true));
  }

  Ptr<PropagationLossModel> Fading() const {
    if (m_settings.doppler == 0) {
      const auto fading = CreateObject<NakagamiPropagationLossModel>();
      for (const char* m : {"m0", "m1", "m2"}) fading->SetAttribute(m, DoubleValue(1.5));
      fading->AssignStreams(1);
      return fading;
    }
    Config::SetDefault("ns3::JakesProcess::DopplerFrequencyHz", DoubleValue(m_settings.doppler));
    const auto fading = CreateObject<JakesPropagationLossModel>();
    fading->AssignStreams(1);
    // A link's process is drawn at its first use, which must not depend on the scheduler.
    for (const auto& [place, metres] : m_distances) fading->CalcRxPower(0, m_centre, place);
    return fading;
  }

  // A steady signal over the lowest two of the four resource units, 8 dB above their noise.
  void Interfere() {
    const double low = 5'170.5e6, high = 5'178.7e6, watts = 1e-12;
    const auto band = Create<SpectrumModel>(Bands{{low, (low + high) / 2, high}});
    const auto density = Create<SpectrumValue>(band);
    *density = watts / (high - low);
    const auto node = Placed(1);
    m_loss->SetLoss(node->GetObject<MobilityModel>(), m_centre, 0);
    WaveformGeneratorHelper helper;
    helper.SetChannel(m_channel);
    helper.SetTxPowerSpectralDensity(density);
    helper.SetPhyAttribute("Period", TimeValue(MilliSeconds(1)));
    helper.SetPhyAttribute("DutyCycle", DoubleValue(1));
    const auto device = DynamicCast<NonCommunicatingNetDevice>(helper.Install(node).Get(0));
    device->GetPhy()->GetObject<WaveformGenerator>()->Start();
  }

  bool Receive(Ptr<NetDevice>, Ptr<const Packet> packet, uint16_t, const Address& from) {
    Age& age = m_ages.at(Mac48Address::ConvertFrom(from));
    age.Advance();
    if (SampleTag tag; packet->PeekPacketTag(tag)) age.newest = Max(age.newest, tag.taken);
    return true;
  }

  const Settings m_settings;
  const Ptr<MultiModelSpectrumChannel> m_channel = CreateObject<MultiModelSpectrumChannel>();
  const Ptr<MatrixPropagationLossModel> m_loss = CreateObject<MatrixPropagationLossModel>();
  Ptr<ApWifiMac> m_mac;
  Ptr<MobilityModel> m_centre;
  std::vector<std::pair<Ptr<MobilityModel>, double>> m_distances;
  std::list<Sensor> m_sensors;
  std::map<Mac48Address, Age> m_ages;
};

}  // namespace

int main(int argc, char** argv) {
  Config::SetDefault("ns3::WifiMacQueue::MaxDelay", TimeValue(Hours(1)));
  // Or some polls would bring a Block Ack Request in place of data.
  Config::SetDefault("ns3::QosTxop::UseExplicitBarAfterMissedBlockAck", BooleanValue(false));
  Settings settings;
  CommandLine line;
  line.AddValue("scheduler", "aoisched, or round-robin for ns-3's own", settings.scheduler);
  line.AddValue("samples", "fresh, periodic or poisson", settings.samples);
  line.AddValue("interference", "On half of the resource units", settings.interference);
  line.AddValue("doppler", "Hz of Jakes fading; 0 for independent draws", settings.doppler);
  line.AddValue("stations", "How many", settings.stations);
  line.AddValue("seconds", "Of simulated time", settings.seconds);
  line.AddValue("server", "ns3::AoiMultiUserScheduler::Server");
  line.AddValue("id", "ns3::AoiMultiUserScheduler::Id");
  line.AddValue("policy", "ns3::AoiMultiUserScheduler::Policy");
  line.AddValue("estimator", "ns3::AoiMultiUserScheduler::Estimator");
  line.AddValue("frame", "ns3::AoiMultiUserScheduler::Frame");
  line.Parse(argc, argv);
  try {
    if (settings.scheduler != "aoisched" && settings.scheduler != "round-robin") {
      throw aoisched::Error("--scheduler must be aoisched or round-robin");
    }
    if (settings.samples != "fresh" && settings.samples != "periodic" &&
        settings.samples != "poisson") {
      throw aoisched::Error("--samples must be fresh, periodic or poisson");
    }
    if (!(settings.seconds > 0 && settings.stations > 0)) {
      throw aoisched::Error("--seconds and --stations must be positive");
    }
    Cell cell(settings);
    cell.Run();
    Simulator::Destroy();
  } catch (const aoisched::Error& error) {
    std::cerr << error.what() << "\n";
    std::quick_exit(1);
  }
}
