//! Every kind of stored document: its number in keys, its key space and its path.

use std::sync::LazyLock;

use crate::base::contract::{Api, Resource, Schema, contract};
use crate::base::data::Space;

macro_rules! kinds {
    ($($space:ident { $($name:ident = $code:literal, $template:literal;)* })*) => {
        /// The numbers are part of the stored format: never change or reuse one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[repr(u8)]
        pub enum Kind { $($($name = $code,)*)* }

        impl Kind {
            pub const ALL: &[Self] = &[$($(Self::$name,)*)*];

            pub fn from_code(code: u8) -> Option<Self> {
                match code { $($($code => Some(Self::$name),)*)* _ => None }
            }

            pub fn space(self) -> Space {
                match self { $($(Self::$name)|* => Space::$space,)* }
            }

            /// The path below the API root, as the OpenAPI files write it.
            pub fn template(self) -> &'static str {
                match self { $($(Self::$name => $template,)*)* }
            }
        }
    };
}

kinds! {
    AUTHENTICATION {
        AuthenticationSubscription = 1, "/subscription-data/{ueId}/authentication-data/authentication-subscription";
    }
    PROVISIONED {
        AmData = 2, "/subscription-data/{ueId}/{servingPlmnId}/provisioned-data/am-data";
        SmfSelectionData = 3, "/subscription-data/{ueId}/{servingPlmnId}/provisioned-data/smf-selection-subscription-data";
        SmData = 4, "/subscription-data/{ueId}/{servingPlmnId}/provisioned-data/sm-data";
        SmsData = 5, "/subscription-data/{ueId}/{servingPlmnId}/provisioned-data/sms-data";
        SmsManagementData = 6, "/subscription-data/{ueId}/{servingPlmnId}/provisioned-data/sms-mng-data";
        TraceData = 7, "/subscription-data/{ueId}/{servingPlmnId}/provisioned-data/trace-data";
        LcsBroadcastData = 8, "/subscription-data/{ueId}/{servingPlmnId}/provisioned-data/lcs-bca-data";
        IdentityData = 9, "/subscription-data/{ueId}/identity-data";
        OperatorSpecificData = 10, "/subscription-data/{ueId}/operator-specific-data";
        PpData = 11, "/subscription-data/{ueId}/pp-data";
        PpProfileData = 12, "/subscription-data/{ueId}/pp-profile-data";
        EeProfileData = 13, "/subscription-data/{ueId}/ee-profile-data";
        OdbData = 14, "/subscription-data/{ueId}/operator-determined-barring-data";
        LcsPrivacyData = 15, "/subscription-data/{ueId}/lcs-privacy-data";
        LcsSubscriptionData = 16, "/subscription-data/{ueId}/lcs-subscription-data";
        LcsMoData = 17, "/subscription-data/{ueId}/lcs-mo-data";
        NiddAuthorizationData = 18, "/subscription-data/{ueId}/nidd-authorization-data";
        ServiceAuthorizationData = 19, "/subscription-data/{ueId}/service-specific-authorization-data/{serviceType}";
        CoverageRestrictionData = 20, "/subscription-data/{ueId}/coverage-restriction-data";
        V2xData = 21, "/subscription-data/{ueId}/v2x-data";
        A2xData = 22, "/subscription-data/{ueId}/a2x-data";
        ProseData = 23, "/subscription-data/{ueId}/prose-data";
        MbsData = 24, "/subscription-data/{ueId}/5mbs-data";
        UserConsentData = 25, "/subscription-data/{ueId}/uc-data";
        TimeSyncData = 26, "/subscription-data/{ueId}/time-sync-data";
        RangingSlPosData = 27, "/subscription-data/{ueId}/ranging-slpos-data";
        RangingSlPrivacyData = 28, "/subscription-data/{ueId}/rangingsl-privacy-data";
        AmPolicyData = 29, "/policy-data/ues/{ueId}/am-data";
        SmPolicyData = 30, "/policy-data/ues/{ueId}/sm-data";
        UePolicySet = 31, "/policy-data/ues/{ueId}/ue-policy-set";
        OperatorPolicyData = 32, "/policy-data/ues/{ueId}/operator-specific-data";
    }
    CONTEXT {
        AuthenticationStatus = 33, "/subscription-data/{ueId}/authentication-data/authentication-status";
        NetworkAuthenticationStatus = 34, "/subscription-data/{ueId}/authentication-data/authentication-status/{servingNetworkName}";
        SorData = 35, "/subscription-data/{ueId}/ue-update-confirmation-data/sor-data";
        UpuData = 36, "/subscription-data/{ueId}/ue-update-confirmation-data/upu-data";
        NssaiAckData = 37, "/subscription-data/{ueId}/ue-update-confirmation-data/subscribed-snssais";
        CagAckData = 38, "/subscription-data/{ueId}/ue-update-confirmation-data/subscribed-cag";
        Amf3gppAccess = 39, "/subscription-data/{ueId}/context-data/amf-3gpp-access";
        AmfNon3gppAccess = 40, "/subscription-data/{ueId}/context-data/amf-non-3gpp-access";
        SmfRegistration = 41, "/subscription-data/{ueId}/context-data/smf-registrations/{pduSessionId}";
        Smsf3gppAccess = 42, "/subscription-data/{ueId}/context-data/smsf-3gpp-access";
        SmsfNon3gppAccess = 43, "/subscription-data/{ueId}/context-data/smsf-non-3gpp-access";
        IpSmGw = 44, "/subscription-data/{ueId}/context-data/ip-sm-gw";
        MessageWaitingData = 45, "/subscription-data/{ueId}/context-data/mwd";
        RoamingInformation = 46, "/subscription-data/{ueId}/context-data/roaming-information";
        PeiInfo = 47, "/subscription-data/{ueId}/context-data/pei-info";
        NiddAuthorizations = 48, "/subscription-data/{ueId}/context-data/nidd-authorizations";
        ServiceAuthorizations = 49, "/subscription-data/{ueId}/context-data/service-specific-authorizations/{serviceType}";
        SdmSubscription = 50, "/subscription-data/{ueId}/context-data/sdm-subscriptions/{subsId}";
        SdmHssSubscriptions = 51, "/subscription-data/{ueId}/context-data/sdm-subscriptions/{subsId}/hss-sdm-subscriptions";
        EeSubscription = 52, "/subscription-data/{ueId}/context-data/ee-subscriptions/{subsId}";
        EeAmfSubscriptions = 53, "/subscription-data/{ueId}/context-data/ee-subscriptions/{subsId}/amf-subscriptions";
        EeSmfSubscriptions = 54, "/subscription-data/{ueId}/context-data/ee-subscriptions/{subsId}/smf-subscriptions";
        EeHssSubscriptions = 55, "/subscription-data/{ueId}/context-data/ee-subscriptions/{subsId}/hss-subscriptions";
        PpDataEntry = 56, "/subscription-data/{ueId}/pp-data-store/{afInstanceId}";
    }
    EXPOSURE {
        AccessAndMobilityExposure = 57, "/exposure-data/{ueId}/access-and-mobility-data";
        SessionExposure = 58, "/exposure-data/{ueId}/session-management-data/{pduSessionId}";
    }
    COMMON {
        SharedData = 59, "/subscription-data/shared-data/{sharedDataId}";
        GroupIdentifiers = 60, "/subscription-data/group-data/group-identifiers";
        VnGroup = 61, "/subscription-data/group-data/5g-vn-groups/{externalGroupId}";
        VnGroupPpProfile = 62, "/subscription-data/group-data/5g-vn-groups/pp-profile-data";
        MbsGroup = 63, "/subscription-data/group-data/mbs-group-membership/{externalGroupId}";
        MbsGroupPpProfile = 64, "/subscription-data/group-data/mbs-group-membership/pp-profile-data";
        GroupEeProfile = 65, "/subscription-data/group-data/{ueGroupId}/ee-profile-data";
        GroupEeSubscription = 66, "/subscription-data/group-data/{ueGroupId}/ee-subscriptions/{subsId}";
        GroupEeAmfSubscriptions = 67, "/subscription-data/group-data/{ueGroupId}/ee-subscriptions/{subsId}/amf-subscriptions";
        GroupEeSmfSubscriptions = 68, "/subscription-data/group-data/{ueGroupId}/ee-subscriptions/{subsId}/smf-subscriptions";
        GroupEeHssSubscriptions = 69, "/subscription-data/group-data/{ueGroupId}/ee-subscriptions/{subsId}/hss-subscriptions";
        SponsorData = 70, "/policy-data/sponsor-connectivity-data/{sponsorId}";
        BdtData = 71, "/policy-data/bdt-data/{bdtReferenceId}";
        PlmnUePolicySet = 72, "/policy-data/plmns/{plmnId}/ue-policy-set";
        SlicePolicyData = 73, "/policy-data/slice-control-data/{snssai}";
        MbsSessionPolicyData = 74, "/policy-data/mbs-session-pol-data/{polSessionId}";
        PdtqData = 75, "/policy-data/pdtq-data/{pdtqReferenceId}";
        GroupPolicyData = 76, "/policy-data/group-control-data/{intGroupId}";
        Pfd = 77, "/application-data/pfds/{appId}";
        Influence = 78, "/application-data/influenceData/{influenceId}";
        BdtPolicy = 79, "/application-data/bdtPolicyData/{bdtPolicyId}";
        IptvConfiguration = 80, "/application-data/iptvConfigData/{configurationId}";
        ServiceParameters = 81, "/application-data/serviceParamData/{serviceParamId}";
        AmInfluence = 82, "/application-data/am-influence-data/{amInfluenceId}";
        AfQos = 83, "/application-data/af-qos-data-sets/{afReqQosId}";
        EasDeployment = 84, "/application-data/eas-deploy-data/{easDeployInfoId}";
        DnaiEasMapping = 85, "/application-data/dnai-eas-mappings/{dnai}";
        EcsAddress = 86, "/application-data/ecs-address-roaming/{ecsAddrInfoId}";
        UeIdMapping = 87, "/application-data/ueid-mappings/{ueMappingId}";
        Non3gppDevice = 88, "/application-data/non3gpp-device-Id/{non3gppDevId}";
        AiotDeviceProfile = 89, "/aiot-data/aiot-device-profile-data/{aiotDevPermId}";
        AfAuthorizationData = 90, "/aiot-data/af-authorization-data";
        NfGroup = 91, "/nf-groups/{nfType}/{nfGroupId}";
    }
    SUBSCRIPTION {
        DataSubscription = 92, "/subscription-data/subs-to-notify/{subsId}";
        PolicySubscription = 93, "/policy-data/subs-to-notify/{subsId}";
        ApplicationSubscription = 94, "/application-data/subs-to-notify/{subsId}";
        InfluenceSubscription = 95, "/application-data/influenceData/subs-to-notify/{subscriptionId}";
        ExposureSubscription = 96, "/exposure-data/subs-to-notify/{subId}";
        GroupIdMapSubscription = 97, "/nf-group-ids/subscriptions/{subscriptionId}";
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataSet {
    Subscription,
    Policy,
    Application,
    Exposure,
    Aiot,
    GroupIdMap,
}

impl DataSet {
    /// The data set that a path below the API root lies in.
    pub fn of(path: &str) -> Self {
        match path.trim_start_matches('/').split('/').next() {
            Some("subscription-data") => Self::Subscription,
            Some("policy-data") => Self::Policy,
            Some("application-data") => Self::Application,
            Some("exposure-data") => Self::Exposure,
            Some("aiot-data") => Self::Aiot,
            _ => Self::GroupIdMap,
        }
    }
}

/// What is looked up once for each kind.
struct Facts {
    data_set: DataSet,
    segments: Vec<&'static str>,
    resource: Option<&'static Resource>,
}

impl Kind {
    fn facts(self) -> &'static Facts {
        static FACTS: LazyLock<Vec<Facts>> = LazyLock::new(|| {
            let facts = |kind: &Kind| Facts {
                data_set: DataSet::of(kind.template()),
                segments: kind.template().split('/').skip(1).collect(),
                resource: kind
                    .api()
                    .and_then(|api| contract().resource(api, kind.template())),
            };
            Kind::ALL.iter().map(facts).collect()
        });
        &FACTS[self as usize - 1]
    }

    /// `None` for NF groups, which 3GPP leaves to provisioning.
    pub fn api(self) -> Option<Api> {
        match self {
            Self::NfGroup => None,
            Self::GroupIdMapSubscription => Some(Api::GroupIdMap),
            _ => Some(Api::DataRepository),
        }
    }

    pub fn resource(self) -> Option<&'static Resource> {
        self.facts().resource
    }

    pub fn schema(self) -> Option<Schema> {
        self.resource()?.document
    }

    pub fn data_set(self) -> DataSet {
        self.facts().data_set
    }

    /// The template's segments; a variable is in braces.
    pub fn segments(self) -> &'static [&'static str] {
        &self.facts().segments
    }

    /// How many variables an address of this kind has.
    pub fn variable_count(self) -> usize {
        match self {
            // Its path names no group: the id comes from the query or the body.
            Self::GroupIdentifiers => 1,
            _ => self
                .segments()
                .iter()
                .filter(|segment| segment.starts_with('{'))
                .count(),
        }
    }

    /// Whether the first variable is a `ueId`.
    pub fn belongs_to_ue(self) -> bool {
        !matches!(self.space(), Space::COMMON | Space::SUBSCRIPTION)
    }

    /// Whether the second variable is a serving PLMN.
    pub fn is_per_plmn(self) -> bool {
        (Self::AmData..=Self::LcsBroadcastData).contains(&self)
    }

    /// Whether this is a subscription that the UDR notifies, rather than one that a UDM stores.
    pub fn is_subscription(self) -> bool {
        self.space() == Space::SUBSCRIPTION
    }

    /// The documents that lie below one of this kind, and go when it goes.
    pub fn children(self) -> &'static [Self] {
        match self {
            Self::SdmSubscription => &[Self::SdmHssSubscriptions],
            Self::EeSubscription => &[
                Self::EeAmfSubscriptions,
                Self::EeSmfSubscriptions,
                Self::EeHssSubscriptions,
            ],
            Self::GroupEeSubscription => &[
                Self::GroupEeAmfSubscriptions,
                Self::GroupEeSmfSubscriptions,
                Self::GroupEeHssSubscriptions,
            ],
            _ => &[],
        }
    }

    pub fn parent(self) -> Option<Self> {
        [
            Self::SdmSubscription,
            Self::EeSubscription,
            Self::GroupEeSubscription,
        ]
        .into_iter()
        .find(|parent| parent.children().contains(&self))
    }

    /// The attribute that repeats the id which the UDR allocated for the document.
    pub fn id_attribute(self) -> Option<&'static str> {
        match self {
            Self::SdmSubscription
            | Self::EeSubscription
            | Self::GroupEeSubscription
            | Self::DataSubscription
            | Self::GroupIdMapSubscription => Some("subscriptionId"),
            Self::PolicySubscription => Some("subsId"),
            _ => None,
        }
    }

    /// This kind's place in a set of kinds.
    pub fn bit(self) -> u128 {
        1 << self as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kinds_are_numbered_in_order_and_each_has_its_schema() {
        for (index, kind) in Kind::ALL.iter().enumerate() {
            assert_eq!(*kind as usize, index + 1);
            assert_eq!(kind.schema().is_some(), *kind != Kind::NfGroup, "{kind:?}");
        }
    }
}
