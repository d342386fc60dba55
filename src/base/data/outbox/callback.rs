//! The kinds of callback, and the headers by which a request tells which it is.

#[derive(Clone, Copy, Debug)]
pub enum Callback {
    DataChange,
    GroupIdMapChange,
    DataRestoration,
    RecordChange,
    RecordExpiry,
    RecordSubscriptionExpiry,
    TimerExpiry,
}

impl Callback {
    /// An SCP refuses a request without the sender's NF type, and by the second header tells a
    /// callback from a service request (TS 29.500 §5.2.2.2, §5.2.3.2.3).
    pub fn headers(self) -> [(&'static str, &'static str); 2] {
        let (nf_type, name) = match self {
            Self::DataChange => ("UDR", "Nudr_DataRepository_Notification"),
            Self::GroupIdMapChange => ("UDR", "Nudr_GroupIDmap_Notification"),
            Self::DataRestoration => ("UDR", "Nudr_DataRepository_DataRestorationNotification"),
            Self::RecordChange => ("UDSF", "Nudsf_DataRepository_onDataChange"),
            Self::RecordExpiry => ("UDSF", "Nudsf_DataRepository_recordExpired"),
            Self::RecordSubscriptionExpiry => (
                "UDSF",
                "Nudsf_DataRepository_subscriptionExpiryNotification",
            ),
            Self::TimerExpiry => ("UDSF", "Nudsf_Timer_timerExpiry"),
        };
        [("user-agent", nf_type), ("3gpp-sbi-callback", name)]
    }
}
