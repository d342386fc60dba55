//! The kinds of callback, and the headers by which a request tells which it is.

#[derive(Clone, Copy, Debug)]
pub enum Callback {
    SubscriptionDataChange,
    PolicyDataChange,
    ExposureDataChange,
    ApplicationDataChange,
    InfluenceDataChange,
    GroupIdMapChange,
    DataRestoration,
    RecordChange,
    RecordExpiry,
    RecordSubscriptionExpiry,
    TimerExpiry,
}

impl Callback {
    /// An SCP refuses a request without the sender's NF type, and by the second header tells a
    /// callback from a service request (TS 29.500 §5.2.2.2, §6.10.7).
    pub fn headers(self) -> [(&'static str, &'static str); 2] {
        let name = self.name();
        let is_udsf = name.starts_with("Nudsf");
        let nf_type = if is_udsf { "UDSF" } else { "UDR" };
        [("user-agent", nf_type), ("3gpp-sbi-callback", name)]
    }

    /// The API's name and the callback's in the OpenAPI file (TS 29.500 Annex B), with the major
    /// version unless that is 1.
    fn name(self) -> &'static str {
        match self {
            Self::SubscriptionDataChange => "Nudr_DataRepository_onDataChange; apiversion=2",
            Self::PolicyDataChange => {
                "Nudr_DataRepository_policyDataChangeNotification; apiversion=2"
            }
            Self::ExposureDataChange => {
                "Nudr_DataRepository_exposureDataChangeNotification; apiversion=2"
            }
            Self::ApplicationDataChange => {
                "Nudr_DataRepository_applicationDataChangeNotif; apiversion=2"
            }
            Self::InfluenceDataChange => {
                "Nudr_DataRepository_trafficInfluenceDataChangeNotification; apiversion=2"
            }
            Self::DataRestoration => "Nudr_DataRepository_restorationNotification; apiversion=2",
            Self::GroupIdMapChange => "Nudr_GroupIDmap_onGroupIdMapChange",
            Self::RecordChange => "Nudsf_DataRepository_onDataChange",
            Self::RecordExpiry => "Nudsf_DataRepository_recordExpired",
            Self::RecordSubscriptionExpiry => "Nudsf_DataRepository_subscriptionExpiryNotification",
            Self::TimerExpiry => "Nudsf_Timer_timerExpiry",
        }
    }
}
