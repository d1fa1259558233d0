"""Who is asking, and what each role may do. A handler gets the caller from `requests.caller(request)`."""

from enum import StrEnum

import msgspec


class Access(StrEnum):
    """What a route's caller must be allowed to do. The server checks it before the handler runs."""

    OPEN = "open"
    """No credential and no caller. Only for what holds no health data, and never under /v1."""
    SIGN_IN = "sign_in"
    """The handler checks the credential itself."""
    PUBLISH = "publish"
    VIEW = "view"
    ENROLL = "enroll"
    RESOLVE = "resolve"
    """Acknowledge and resolve alarms, and answer checks."""
    ERASE = "erase"
    ADMINISTER = "administer"
    """Manage tokens and read the audit trail."""


class Role(StrEnum):
    GATEWAY = "gateway"
    VIEWER = "viewer"
    CLINICIAN = "clinician"
    ADMIN = "admin"


RIGHTS = {
    Role.GATEWAY: (Access.PUBLISH,),
    Role.VIEWER: (Access.VIEW,),
    Role.CLINICIAN: (Access.VIEW, Access.ENROLL, Access.RESOLVE),
    Role.ADMIN: (Access.PUBLISH, Access.VIEW, Access.ENROLL, Access.RESOLVE, Access.ERASE, Access.ADMINISTER),
}
WARD_ROLES = (Role.VIEWER, Role.CLINICIAN)


class Principal(msgspec.Struct, frozen=True, kw_only=True):
    """A caller. The server checks the role; keeping to the wards is the handler's job (see `redaction`)."""

    name: str
    """To show, and to keep as who did something."""
    role: Role
    wards: tuple[str, ...] | None = None
    """None stands for every ward."""
    credential: str = "admin"
    """Which one vouches for the name, without its secret: `admin`, `token:ID` or `oidc:SUBJECT`."""

    def may(self, access: Access) -> bool:
        return access in RIGHTS[self.role]

    def may_see(self, ward: str | None) -> bool:
        """A stream without a ward is only for those who have every ward."""
        return self.may(Access.VIEW) and (self.wards is None or ward in self.wards)


ADMIN = Principal(name="admin", role=Role.ADMIN)
