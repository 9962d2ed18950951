"""Compliance from the operator's own revenue meters, judged exactly as gateways' readings are."""

from gridfence_central.audit.comparison import Disagreement
from gridfence_central.audit.findings import Audit, SiteAudit, run_audit
from gridfence_central.audit.records import FileRecords, StoredRecords

__all__ = ["Audit", "Disagreement", "FileRecords", "SiteAudit", "StoredRecords", "run_audit"]
